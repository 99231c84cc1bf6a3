//! Flows that show the controller only their rates: QUIC, and the router's tunnels.

use std::collections::BTreeMap;
use std::time::Duration;

use fairlag_common::gateway::internal::{CARRIER, Route, Totals};
use fairlag_common::gateway::{Allowance, Class, Direction, FlowKey, Report};
use fairlag_core::Instant;
use fairlag_gateway::{Controller, Policy};

const TICK: Duration = Duration::from_millis(10);
const DOWN: usize = Direction::Down as usize;

/// A download, and the part of its rate that goes the other way.
struct Download {
    report: Report,
    route: Route,
    answers: f64,
}

impl Download {
    fn new(port: u16, class: Class, route: Route, answers: f64) -> Self {
        let key = FlowKey {
            server_port: port,
            protocol: if class == Class::Tcp { 6 } else { 17 },
            ..FlowKey::default()
        };
        let report = Report {
            key,
            class: class as u8,
            ..Report::default()
        };
        Self {
            report,
            route,
            answers,
        }
    }
}

struct Home {
    controller: Controller,
    now: Instant,
    totals: Totals,
    allowances: BTreeMap<u16, Allowance>,
}

impl Home {
    fn new(down: &str) -> Self {
        let (now, down) = (Instant::from_nanos(1 << 40), down.parse().unwrap());
        Self {
            controller: Controller::new(
                Policy {
                    down,
                    ..Policy::default()
                },
                16,
                now,
            ),
            now,
            totals: Totals::default(),
            allowances: BTreeMap::new(),
        }
    }

    /// Lets each flow carry so many bytes a second for a second.
    fn play(&mut self, flows: &mut [(&mut Download, f64)]) {
        for _ in 0..100 {
            self.now += TICK;
            for (flow, rate) in flows.iter_mut() {
                let bytes = *rate * TICK.as_secs_f64();
                flow.report.time_ns = self.now.as_nanos();
                flow.report.traffic[DOWN].bytes += bytes as u32;
                flow.report.traffic[1 - DOWN].bytes += (bytes * flow.answers) as u32;
                let is_carrier = self.is_carrier_of(flow);
                let line = &mut self.totals.lines[0];
                if !is_carrier {
                    line.delivered[DOWN] += bytes as u64;
                    line.passed[DOWN] += bytes as u64;
                }
                line.carried[DOWN] += bytes as u64 * u64::from(flow.route.tunnel == 0);
                self.controller.on_routed_report(&flow.report, flow.route);
            }
            let grants = self.controller.tick_lines(self.now, &self.totals).grants;
            (self.allowances).extend(grants.iter().map(|it| (it.key.server_port, it.allowance)));
        }
    }

    fn is_carrier_of(&self, flow: &Download) -> bool {
        self.allowance(flow).class & CARRIER != 0
    }

    fn allowance(&self, flow: &Download) -> Allowance {
        let known = self.allowances.get(&flow.report.key.server_port);
        known.copied().unwrap_or_default()
    }

    fn mbit(&self) -> Option<u64> {
        let capacity = self.controller.link(Direction::Down).capacity?;
        Some(capacity.bits().div_ceil(1_000_000))
    }
}

#[test]
fn only_an_acknowledged_flow_that_stops_growing_shows_the_capacity() {
    for (kind, answers, learned) in [
        ("QUIC", 0.02, Some(30)),
        ("a stream", 0.0, None),
        ("a call", 1.0, None),
    ] {
        let mut home = Home::new("auto");
        let mut flow = Download::new(1, Class::BulkUdp, Route::default(), answers);
        home.play(&mut [(&mut flow, 3.75e6)]);
        assert_eq!(home.mbit(), learned, "{kind}");
        // A slower server does not make it fall.
        for _ in 0..5 {
            home.play(&mut [(&mut flow, 1e6)]);
        }
        assert_eq!(home.mbit(), learned, "{kind}");
    }
}

#[test]
fn a_tunnels_carrier_is_told_from_the_routers_other_flows() {
    let own = Route {
        own: 1,
        ..Route::default()
    };
    let mut carrier = Download::new(1, Class::BulkUdp, own, 0.04);
    let mut other = Download::new(2, Class::BulkUdp, own, 0.02);
    let mut inner = Download::new(
        3,
        Class::Tcp,
        Route {
            tunnel: 1,
            ..Route::default()
        },
        0.0,
    );
    let mut home = Home::new("20mbit");
    home.play(&mut [(&mut carrier, 2.3e6), (&mut inner, 2.2e6)]);
    // The load is the inner flow and the tunnel's headers.
    let load = home.controller.link(Direction::Down).elastic.bits() / 8;
    assert!(load.abs_diff(2_300_000) < 20_000, "{load}");
    home.play(&mut [
        (&mut carrier, 1.05e6),
        (&mut inner, 1e6),
        (&mut other, 1.3e6),
    ]);
    assert!(home.is_carrier_of(&carrier) && !home.is_carrier_of(&other));
    // It has a share again once it carries what the gateway cannot see inside.
    home.play(&mut [(&mut carrier, 2.3e6)]);
    assert!(!home.is_carrier_of(&carrier));
}
