//! ENet's throttle in virtual time, as `enet_peer_throttle` and its caller compute it.

use std::time::Duration;

use fairlag_core::Instant;

use super::EnetSession;

const PERIOD_MS: u64 = 5000;
const OPEN: u64 = 32;

/// One end's measure of the round trip, in milliseconds, and the throttle that follows from it.
struct Throttle {
    level: u64,
    mean: u64,
    deviation: u64,
    /// The lowest mean and the highest deviation of this period, and of the last.
    extremes: (u64, u64),
    baseline: (u64, u64),
    period_start: u64,
}

impl Throttle {
    fn new(first: u64) -> Self {
        let extremes = (first, first.div_ceil(2));
        Self {
            level: OPEN,
            mean: first,
            deviation: extremes.1,
            extremes,
            baseline: extremes,
            period_start: 0,
        }
    }

    fn sample(&mut self, round_trip: u64, now: u64) {
        let (lowest, deviation) = self.baseline;
        if lowest <= deviation {
            self.level = OPEN;
        } else if round_trip <= lowest {
            self.level = OPEN.min(self.level + 2);
        } else if round_trip > lowest + 2 * deviation {
            self.level = self.level.saturating_sub(2);
        }
        let error = round_trip.cast_signed() - self.mean.cast_signed();
        self.deviation = self.deviation - self.deviation / 4 + error.unsigned_abs() / 4;
        self.mean = self.mean.saturating_add_signed(error / 8);
        self.extremes.0 = self.extremes.0.min(self.mean);
        self.extremes.1 = self.extremes.1.max(self.deviation);
        if now - self.period_start >= PERIOD_MS {
            self.baseline = (self.extremes.0, self.extremes.1.max(1));
            self.extremes = (self.mean, self.deviation);
            self.period_start = now;
        }
    }

    /// The share of unreliable packets that is being discarded.
    fn loss(&self) -> f64 {
        (OPEN - 1).saturating_sub(self.level) as f64 / OPEN as f64
    }
}

struct Scene {
    round_trip_ms: u64,
    /// The time between the packets that are acknowledged.
    sample_ms: u64,
    /// From each of these times on, the hold is the second number.
    holds_ms: Vec<(u64, u64)>,
}

impl Scene {
    /// The share of its packets that a client, sending at 100 Hz, discards in its worst 10 s.
    fn worst_loss(&self, is_adjusted: bool) -> f64 {
        let ms = Duration::from_millis;
        let mut connect = [0; 52];
        connect[..16].copy_from_slice(b"\x8f\xff\0\0\x82\xff\0\x01\0\0\xff\xff\0\0\x05\x78");
        let mut session = EnetSession::opened_by(&connect, ms(0), Instant::ZERO).unwrap();
        let mut throttle = Throttle::new(self.round_trip_ms);
        let mut random = fastrand::Rng::with_seed(1);
        let mut losses = Vec::new();
        for now in (10..60_000).step_by(10) {
            let level = self.holds_ms.iter().rfind(|(from, _)| *from <= now);
            let hold = level.map_or(0, |(_, hold)| hold + random.u64(0..=2));
            let is_sample = now % self.sample_ms == 0;
            let mut action = [if is_sample { 0x80 } else { 0 }, 0, 0, 0, 7];
            if is_adjusted {
                let round_trip = ms(self.round_trip_ms);
                session.adjust(&mut action, ms(hold), round_trip, Instant::ZERO + ms(now));
            }
            if is_sample {
                let shift = i16::from_be_bytes([action[2], action[3]]);
                let seen = (self.round_trip_ms + hold).checked_sub_signed(shift.into());
                throttle.sample(seen.expect("no stamp is from the future"), now);
            }
            losses.push(throttle.loss());
        }
        let windows = losses.windows(1000).step_by(100);
        let means = windows.map(|window| window.iter().sum::<f64>() / 1000.0);
        means.fold(0.0, f64::max)
    }
}

#[test]
fn hold_that_begins_costs_a_tenth_of_the_packets_or_more_if_enet_sees_it() {
    let scene = Scene {
        round_trip_ms: 10,
        sample_ms: 500,
        holds_ms: vec![(10_100, 110)],
    };
    assert!(scene.worst_loss(false) > 0.1);
}

#[test]
fn no_change_of_the_hold_costs_two_percent() {
    for round_trip_ms in [2, 10, 40, 100] {
        for sample_ms in [10, 50, 600] {
            // A player who joins a far one is held from their sixth tick on.
            for at in [300, 10_100, 11_300, 12_500, 13_700, 14_900] {
                for changes in [
                    &[(0, 110)][..],
                    &[(0, 12)],
                    &[(0, 240)],
                    &[(0, 30), (3000, 110), (11_000, 200)],
                    &[(0, 110), (8000, 0), (22_000, 110)],
                    &[(0, 110), (30_000, 160), (30_100, 110)],
                ] {
                    let scene = Scene {
                        round_trip_ms,
                        sample_ms,
                        holds_ms: changes.iter().map(|(t, hold)| (at + t, *hold)).collect(),
                    };
                    let loss = scene.worst_loss(true);
                    let case = (round_trip_ms, sample_ms, scene.holds_ms);
                    assert!(loss <= 0.02, "{loss} in {case:?}");
                }
            }
        }
    }
}
