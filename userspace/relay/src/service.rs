//! A relay as a [`Service`]: it joins the parts, and sets the order in which they run.

use std::time::Duration;

use fairlag_client::internal::{ClockOffset, is_access};
use fairlag_client::{Kind, MeshTime};
use fairlag_core::internal::millis;
use fairlag_core::{Datagram, Host, Instant, Seed, Service};
use fairlag_tunnel::Key;

use crate::backbone::Backbone;
use crate::context::PollContext;
use crate::counters::Counters;
use crate::delay_bound::DelayBound;
use crate::edge::Edge;
use crate::mesh::Mesh;
use crate::ports::RelayPorts;
use crate::region::Output;
use crate::report::{ClientReport, RelayReport};
use crate::settings::RelaySettings;

/// How often idle state is expired and the delay bound is updated. That reads every session, so it
/// is not done in each poll, and the timeouts that it serves are seconds long.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_millis(250);

/// The state of a relay, apart from what a [`PollContext`] borrows.
struct Parts {
    backbone: Backbone,
    edge: Edge,
    delay_bound: DelayBound,
    housekeeping_due: Instant,
    /// An empty buffer that is swapped for the regions' outputs, to save allocating one.
    outputs: Vec<Output>,
}

impl Parts {
    fn receive(&mut self, datagram: &Datagram, cx: &mut PollContext) {
        if !is_access(datagram.bytes) {
            self.backbone.receive(datagram, cx);
        } else if let Err(event) = self.edge.receive(datagram, &mut self.backbone, cx) {
            cx.host.note(event, datagram.path.peer);
        }
    }

    /// Does all that is due, and returns when to be called next.
    fn poll(&mut self, cx: &mut PollContext) -> Instant {
        self.backbone.poll(self.delay_bound.slowest_stream(), cx);
        self.dispatch_outputs(cx);
        if self.housekeeping_due <= cx.now {
            self.housekeeping(cx);
        }

        let delay_bound = self.delay_bound.bound().unwrap_or_default();
        let edge_due = self.edge.poll(delay_bound, &mut self.backbone, cx);
        let backbone_due = self.backbone.next_due(cx.now);
        let is_idle = self.edge.is_idle() && self.delay_bound.slowest_stream().is_zero();
        let housekeeping_due = (!is_idle).then_some(self.housekeeping_due);
        // The mesh sends last, so that the messages of this poll share frames.
        let mesh_due = self.backbone.mesh.flush(cx);
        [edge_due, backbone_due, housekeeping_due]
            .into_iter()
            .flatten()
            .fold(mesh_due, Instant::min)
    }

    fn housekeeping(&mut self, cx: &mut PollContext) {
        self.housekeeping_due = cx.now + HOUSEKEEPING_INTERVAL;
        self.edge.expire(&mut self.backbone, cx);
        self.edge.update_last_hops(&mut self.backbone.regions);
        self.backbone.vectors.expire(cx.time());
        let threshold = cx.settings.local_lag.then_some(cx.settings.threshold);
        self.delay_bound
            .update(threshold, self.backbone.mesh.link_state(), cx.now);
    }

    /// Passes each output of the regions to the part that it is for.
    fn dispatch_outputs(&mut self, cx: &mut PollContext) {
        std::mem::swap(&mut self.outputs, &mut self.backbone.regions.outputs);
        for output in self.outputs.drain(..) {
            match output {
                Output::Event(ready) => {
                    let is_delivered = self.edge.fan_out(&ready, cx);
                    if ready.event.kind() == Kind::Action {
                        let Backbone { regions, mesh, .. } = &mut self.backbone;
                        regions.note_action(&ready.event, is_delivered, mesh, cx);
                    }
                }
                Output::Gap(region) => self.edge.tell_of_gap(region, cx),
                Output::StateReady { region, complete } => {
                    self.edge
                        .send_state(region, complete, &self.backbone.regions)
                }
                Output::Live(region) => {
                    self.edge
                        .begin_subscriptions(region, &mut self.backbone, cx)
                }
                Output::Transit { origin, delay } if cx.settings.local_lag => {
                    self.delay_bound.sample(origin, delay, cx.now)
                }
                Output::Transit { .. } => {}
                Output::Feedback(feedback) => {
                    self.backbone.vectors.take_feedback(&feedback, cx.counters)
                }
            }
        }
    }

    /// Delivers all that is held, and tells the other relays that this one is stopping.
    fn drain(&mut self, cx: &mut PollContext) {
        self.poll(cx);
        self.backbone.sign_and_publish(cx);
        self.backbone.regions.withdraw(&mut self.backbone.mesh, cx);
        self.dispatch_outputs(cx);
        self.edge.drain(&self.backbone, cx);
        self.backbone.mesh.withdraw(cx);
    }
}

/// One relay of the mesh.
pub struct Relay {
    settings: RelaySettings,
    counters: Counters,
    settled: Instant,
    parts: Parts,
}

impl Relay {
    /// A relay that starts at `now`, when the machine's own clock shows `wall`.
    pub fn new(
        ports: RelayPorts,
        settings: RelaySettings,
        seed: Seed,
        wall: MeshTime,
        now: Instant,
    ) -> Self {
        let mesh = Mesh::new(ports, settings.keys.clone(), seed, wall, now);
        let backbone = Backbone::new(mesh, &settings);
        let cookie_key = Key::new(seed).derive("door", &[]);
        Self {
            settings,
            counters: Counters::default(),
            settled: now,
            parts: Parts {
                backbone,
                edge: Edge::new(cookie_key, ClockOffset::new(wall, now)),
                delay_bound: DelayBound::default(),
                housekeeping_due: now,
                outputs: Vec::new(),
            },
        }
    }

    /// Takes new settings. Links and sessions go on, except the session of a client that they
    /// would not admit. Call `poll` next.
    pub fn reconfigure(&mut self, settings: RelaySettings, now: Instant) {
        self.parts.backbone.reconfigure(&settings, now);
        self.parts.edge.settings_changed = true;
        self.parts.housekeeping_due = now;
        self.settings = settings;
    }

    /// Says that the machine's clock shows `wall` at `now`. Tokens expire by that clock, so call this
    /// now and then, in case it has been set. The mesh's clock is not affected.
    pub fn set_wall_clock(&mut self, wall: MeshTime, now: Instant) {
        self.parts.edge.set_wall_clock(ClockOffset::new(wall, now));
    }

    /// The relay's state and counters.
    pub fn report(&self, now: Instant) -> RelayReport {
        let Parts {
            backbone,
            edge,
            delay_bound,
            ..
        } = &self.parts;
        RelayReport {
            name: self.settings.name.clone(),
            id: format!("{:016x}", backbone.mesh.id().0),
            ready: backbone.mesh.is_ready(now),
            needs_token: self.settings.token_keys.is_some(),
            advertised: backbone.mesh.advertised(&self.settings),
            public_key: backbone
                .signer
                .as_ref()
                .map(|it| it.public_key().to_string()),
            clock_offset_ms: backbone.mesh.clock_offset_ms(),
            relays: backbone.mesh.link_state().relays(),
            route_changes: backbone.mesh.link_state().route_changes(),
            clients: edge.len(),
            regions: backbone.regions.len(),
            last_hop_ms: millis(edge.longest_last_hop()),
            delay_bound_ms: delay_bound.bound().map(millis),
            links: backbone.mesh.links(),
            counts: self.counters.named(),
        }
    }

    /// The players and game servers that are connected to the relay.
    pub fn clients(&self) -> Vec<ClientReport> {
        self.parts.edge.clients()
    }

    /// Borrows the parts, and the context in which they run.
    fn split<'a>(
        &'a mut self,
        now: Instant,
        host: &'a mut dyn Host,
    ) -> (&'a mut Parts, PollContext<'a>) {
        let cx = PollContext {
            now,
            settled: self.settled,
            clock: self.parts.backbone.mesh.clock(),
            settings: &self.settings,
            counters: &mut self.counters,
            host,
        };
        (&mut self.parts, cx)
    }
}

impl Service for Relay {
    fn receive(&mut self, datagram: Datagram<'_>, now: Instant, host: &mut impl Host) {
        let (parts, mut cx) = self.split(now, host);
        parts.receive(&datagram, &mut cx);
    }

    fn poll(&mut self, now: Instant, settled: Instant, host: &mut impl Host) -> Option<Instant> {
        self.settled = settled;
        let (parts, mut cx) = self.split(now, host);
        Some(parts.poll(&mut cx))
    }

    fn drain(&mut self, now: Instant, host: &mut impl Host) {
        let (parts, mut cx) = self.split(now, host);
        parts.drain(&mut cx);
    }
}
