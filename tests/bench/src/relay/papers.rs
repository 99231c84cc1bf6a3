//! The papers' experiments, swept in virtual time. Every scheme gets the same events.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use fairlag_core::Instant;
use fairlag_relay::{Dropping, RelaySettings, Vectors};
use fairlag_simulation::{Guest, Wire, World, address, keys};
use fairlag_test_support::binary;
use fairlag_test_support::mesh::{
    Consumer, Leg, Load, LoadScore, Mesh, Plan, Seat, Tanks, TanksScore, skew,
};

use super::Options;
use crate::runs::Runs;
use crate::target::Bound::{AtLeast, AtMost};

/// The thesis's 1,000 events a sender, at 30 ms.
const LENGTH: Duration = Duration::from_secs(30);

/// The consumer's work for an event in ILA's experiment, which the thesis leaves out, as a part of
/// the time between events from seven senders. With nothing dropped, from a fifth to a half of the
/// events are then in time, by the seed; the thesis has a half.
const ILA_LOAD: f64 = 0.975;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

struct Seated(Option<Seat>);

impl Seated {
    fn seat(&mut self) -> &mut Seat {
        self.0.as_mut().expect("it is taken only at the end")
    }
}

impl Guest for Seated {
    fn receive(&mut self, bytes: &[u8], now: Instant) {
        self.seat().receive(bytes, now);
    }

    fn poll(&mut self, now: Instant, send: &mut dyn FnMut(&[u8])) -> Instant {
        self.seat().poll(now, send)
    }
}

fn wire(legs: &[Leg]) -> Wire {
    let variance = legs.iter().map(|leg| leg.deviation.as_secs_f64().powi(2));
    Wire {
        delay: legs.iter().map(|leg| leg.delay).sum(),
        jitter: Duration::from_secs_f64(variance.sum::<f64>().sqrt()),
        loss: 0.0,
    }
}

fn play(plan: Plan, seed: u64, change: impl Fn(&mut RelaySettings)) -> Vec<Seat> {
    let (mut world, mut settings) = (World::new(seed), RelaySettings::new(keys()));
    (settings.peers, settings.signing_keys) = (vec![address(0)], None);
    change(&mut settings);
    for (relay, leg) in plan.relays.iter().enumerate() {
        world.add_relay(settings.clone(), skew(relay).as_millis() as i64);
        for (other, way) in plan.relays[..relay].iter().enumerate() {
            world.network.set_wire(other, relay, wire(&[*leg, *way]));
        }
    }
    world.run(ms(8000));
    let add = |seat: Seat| {
        let (relay, wire) = (seat.relay, wire(&[seat.leg]));
        world.add_guest(Seated(Some(seat)), relay, wire)
    };
    let nodes: Vec<_> = plan.seats.into_iter().map(add).collect();
    world.run_until(|world| {
        nodes
            .iter()
            .all(|node| world.guest(*node).seat().is_ready())
    });
    let start = world.now() + ms(1000);
    nodes
        .iter()
        .for_each(|node| world.guest(*node).seat().start(start));
    world.run(ms(1000) + plan.length);
    nodes
        .iter()
        .filter_map(|node| world.guest(*node).0.take())
        .collect()
}

/// Each scheme's runs. Its n-th has the seed n.
fn compare<S: Copy, F>(
    schemes: &[(&'static str, S)],
    options: &Options,
    run: impl Fn(S, u64) -> F,
) -> Result<Runs<&'static str, F>> {
    let (by_name, mut seeds) = (
        HashMap::<_, _>::from_iter(schemes.iter().copied()),
        HashMap::new(),
    );
    Runs::measure(schemes.iter().map(|it| it.0), options.repeats, |name| {
        let seed = seeds.entry(name).and_modify(|seed| *seed += 1).or_insert(1);
        Ok(run(by_name[name], *seed))
    })
}

fn loaded(load: &Load, local_lag: bool, dropping: Dropping, seed: u64) -> LoadScore {
    let load = Load {
        seed,
        ..load.clone()
    };
    load.score(&play(load.plan(), seed, |settings| {
        (settings.threshold, settings.local_lag, settings.dropping) =
            (load.threshold, local_lag, dropping);
    }))
}

fn shown_apart_ms(score: &LoadScore) -> f64 {
    score.shown_apart.as_secs_f64() * 1e3
}

/// FILA's experiment at a `load`, which is the rate of events over the rate of working them off.
fn fila_at(threshold: u64, margin: u64, load: f64) -> Load {
    let mut fila = Load::fila(ms(threshold), ms(margin), LENGTH);
    fila.consumer = Consumer::Paced(fila.gap.mul_f64(load) / fila.senders.len() as u32);
    fila
}

/// The same on real relays, for how far apart the players are shown an event.
pub(super) fn shown(options: &Options) -> Result<bool> {
    let mut all_met = true;
    for busy in [0.8, 0.95, 1.1] {
        println!("threshold 150 ms, worst latency 35 ms under it, load {busy}");
        let load = fila_at(150, 35, busy);
        let runs = Runs::measure(["local lag", "FILA"], options.repeats, |scheme| {
            let flags = if scheme == "FILA" {
                "--local-lag"
            } else {
                "--local-lag --drop off"
            };
            Ok(load.score(&Mesh::play(&binary(), load.plan(), flags)?))
        })?;
        runs.print(&[
            ("fair %", |it| it.fair_pct, 1),
            ("dropped %", |it| it.dropped_pct, 1),
            ("shown apart, p99 ms", shown_apart_ms, 1),
        ])?;
        all_met &= AtMost(5.0).judge(
            "shown apart, p99 ms",
            runs.spread("FILA", shown_apart_ms).median,
        );
    }
    Ok(all_met)
}

pub(super) fn fila(options: &Options) -> Result<bool> {
    let mut all_met = true;
    let by_threshold = [150, 200, 250, 300].map(|threshold| (threshold, 35, 1.04));
    let by_margin = [80, 55, 20, 5].map(|margin| (150, margin, 1.04));
    let by_load = [0.8, 0.85, 0.9, 0.95, 1.0, 1.1].map(|load| (150, 35, load));
    for (threshold, margin, busy) in [&by_load[..], &by_threshold, &by_margin].concat() {
        println!("threshold {threshold} ms, worst latency {margin} ms under it, load {busy}");
        let load = fila_at(threshold, margin, busy);
        let schemes = [
            ("local lag", Dropping::Off),
            ("thesis", Dropping::red(load.threshold)),
            ("FILA", Dropping::Deadline),
        ];
        let runs = compare(&schemes, options, |dropping, seed| {
            loaded(&load, true, dropping, seed)
        })?;
        runs.print(&[
            ("fair %", |it| it.fair_pct, 2),
            ("dropped %", |it| it.dropped_pct, 1),
            ("shown apart, p99 ms", shown_apart_ms, 1),
            ("correlated lost", |it| it.correlated_lost as f64, 0),
        ])?;
        let fair = |scheme| runs.spread(scheme, |it| it.fair_pct).median;
        all_met &= AtLeast(fair("local lag")).judge("fair %, against local lag", fair("FILA"));
        if margin >= 35 && busy == 1.04 {
            all_met &= AtLeast(86.0).judge("fair %", fair("FILA"))
                & AtMost(15.0).judge("dropped %", runs.spread("FILA", |it| it.dropped_pct).median)
                & AtMost(0.0).judge(
                    "correlated lost",
                    runs.spread("FILA", |it| it.correlated_lost as f64).most,
                );
        }
    }
    Ok(all_met)
}

pub(super) fn ila(options: &Options) -> Result<bool> {
    let (mut all_met, threshold) = (true, ms(150));
    let schemes = [
        ("off", Dropping::Off),
        ("on-off", Dropping::OnOff),
        ("ILA-RED", Dropping::red(threshold)),
        ("ILA-RIO", Dropping::rio(threshold)),
        ("deadline", Dropping::Deadline),
    ];
    for (senders, busy) in [(7, ILA_LOAD), (7, 0.9), (7, 1.05), (7, 1.15), (4, ILA_LOAD)] {
        let work = ms(30).mul_f64(busy) / senders as u32;
        println!("{senders} senders, 30 ms between events, load {busy}: {work:.2?} an event");
        // The thesis's least and mean ages put its distances at about these.
        let legs = [90, 100, 95, 105, 92, 98, 110].map(|delay| Leg::ms(delay, 10));
        let load = Load {
            senders: legs[..senders].into(),
            gap: ms(30),
            receivers: vec![Leg::default()],
            consumer: Consumer::OneByOne {
                work,
                deviation: work,
            },
            threshold,
            length: LENGTH,
            seed: 0,
        };
        let runs = compare(&schemes, options, |dropping, seed| {
            loaded(&load, false, dropping, seed)
        })?;
        runs.print(&[
            ("within 150 ms %", |it| it.in_time_pct, 1),
            ("dropped %", |it| it.dropped_pct, 2),
            ("mean age ms", |it| it.mean_age.as_secs_f64() * 1e3, 0),
            ("correlated lost", |it| it.correlated_lost as f64, 0),
        ])?;
        if (senders, busy) == (7, ILA_LOAD) {
            all_met &= AtLeast(93.9).judge(
                "within 150 ms %",
                runs.spread("ILA-RED", |it| it.in_time_pct).median,
            ) & AtMost(1.0).judge(
                "drops, against on-off",
                runs.ratio("ILA-RED", "on-off", |it| it.dropped_pct),
            );
        }
    }
    Ok(all_met)
}

pub(super) fn vectors(options: &Options) -> Result<bool> {
    let (mut all_met, third) = (true, 1.0 / 3.0);
    let schemes = [
        ("all", Vectors::All),
        ("scheduled", Vectors::Scheduled),
        ("1/3 base", Vectors::Broadcast(third)),
        ("probabilistic", Vectors::Probabilistic(third)),
        ("deterministic", Vectors::Deterministic(third)),
    ];
    let paper = Tanks::paper(Duration::from_secs(300));
    for (tolerance, deviation) in [
        (paper.tolerance, 29),
        (paper.tolerance, 52),
        (4.0, 29),
        (0.25, 29),
        (0.06, 29),
    ] {
        println!("tolerance {tolerance}, delays give or take {deviation} ms, 6 tanks for 300 s");
        let runs = compare(&schemes, options, |rule, seed| {
            let tanks = Tanks {
                count: 6,
                tolerance,
                deviation: ms(deviation),
                seed,
                ..paper
            };
            tanks.score(&play(tanks.plan(), seed, |settings| {
                settings.vectors = rule
            }))
        })?;
        runs.print(&[
            ("mean error", |it: &TanksScore| it.error_mean, 0),
            ("its spread", |it| it.error_stddev, 1),
            ("vectors", |it| it.vectors as f64, 0),
            (
                "ms between triggers",
                |it| it.trigger.as_secs_f64() * 1e3,
                0,
            ),
        ])?;
        if tolerance == paper.tolerance {
            let ratio =
                |figure: fn(&TanksScore) -> f64| runs.ratio("deterministic", "1/3 base", figure);
            all_met &= AtMost(0.5).judge("spread, against the base", ratio(|it| it.error_stddev))
                & AtMost(1.1).judge("mean, against the base", ratio(|it| it.error_mean))
                & AtMost(0.01).judge(
                    "vectors, off the base's by",
                    (ratio(|it| it.vectors as f64) - 1.0).abs(),
                );
        }
    }
    Ok(all_met)
}
