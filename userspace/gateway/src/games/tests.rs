//! Spikes of each kind in virtual time, drawn from seeds.

use std::ops::Range;

use fairlag_common::ip::{TCP, UDP, address};

use super::*;

const PLAYER: u8 = 2;
const TELEVISION: u8 = 3;
const CULPRIT: u8 = 4;

/// Bytes in each millisecond on a link of 20 Mbit/s.
const FULL: u32 = 2500;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Nothing,
    Download,
    Wifi,
    Isp,
    Beyond,
}

struct Evening {
    kind: Kind,
    /// In milliseconds, as are the next two.
    during: Range<u64>,
    height: u64,
    period: u64,
    loss: f64,
    /// Whether the television streams from another server.
    has_witness: bool,
    random: fastrand::Rng,
}

fn at(millis: u64) -> Instant {
    Instant::from_nanos((1000 + millis) * 1_000_000)
}

fn report(device: u8, protocol: u8, class: Class) -> Report {
    let key = FlowKey {
        client: address([192, 168, 1, device].into()),
        server: address([203, 0, 113, device].into()),
        protocol: protocol.into(),
        ..FlowKey::default()
    };
    Report {
        key,
        mac: [2, 0, 0, 0, 0, device],
        class: class as u8,
        ..Report::default()
    }
}

impl Evening {
    fn draw(kind: Kind, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let start = random.u64(6000..7000);
        let period = [8, 16, 20, 33, 50][random.usize(..5)];
        Self {
            kind,
            during: start..start + random.u64(600..3000),
            // It stays above the lowest spike even if a packet is lost as it ends.
            height: 2 * period + random.u64(40..200),
            period,
            loss: 0.005,
            has_witness: true,
            random,
        }
    }

    /// The delay that spikes of these kinds give to a packet that is sent at `time`.
    fn delay(&self, kinds: &[Kind], time: u64) -> u64 {
        let is_hit = kinds.contains(&self.kind) && self.during.contains(&time);
        match self.kind {
            _ if !is_hit => 0,
            Kind::Download => self.height.min((time - self.during.start) / 2),
            _ => self.height,
        }
    }

    /// When the packets arrive that are sent once in each period. None overtakes another.
    fn arrivals(&mut self, period: u64, kinds: &[Kind]) -> VecDeque<(u64, u64)> {
        let mut last = 0;
        let mut arrivals = VecDeque::new();
        for sent in (0..20_000).step_by(period as usize) {
            if self.random.f64() >= self.loss {
                last = last.max(sent + self.delay(kinds, sent) + self.random.u64(..4));
                arrivals.push_back((last, sent));
            }
        }
        arrivals
    }

    fn play(mut self) -> GameJournal {
        let line = [Kind::Download, Kind::Isp];
        let mut packets = [
            self.arrivals(self.period, &[Kind::Wifi]),
            self.arrivals(self.period, &[Kind::Download, Kind::Isp, Kind::Beyond]),
        ];
        let mut segments = self.arrivals(200, &line);
        let mut meters = [Arrivals::default(); 2];
        let mut game = report(PLAYER, UDP, Class::Game);
        let mut stream = report(TELEVISION, TCP, Class::Tcp);
        let mut download = report(CULPRIT, UDP, Class::BulkUdp);
        let mut journal = GameJournal::default();
        for time in 0..14_000 {
            let now = at(time);
            for (meter, arrivals) in meters.iter_mut().zip(&mut packets) {
                while arrivals.pop_front_if(|it| it.0 <= time).is_some() {
                    meter.packets += 1;
                    meter.last = now;
                    meter.jitter = Duration::from_micros(1500);
                }
            }
            if time % 200 == 0 {
                game.time_ns = now.as_nanos();
                journal.on_report(&game);
                let queue = self.has_witness.then(|| millis(self.delay(&line, time)));
                journal.on_link(now, Direction::Down, "20mbit".parse().ok(), queue);
            }
            while let Some((_, sent)) = segments.pop_front_if(|it| it.0 <= time && self.has_witness)
            {
                stream.time_ns = now.as_nanos();
                stream.stamp = sent as u32;
                stream.stamp_seen_us = (now.as_nanos() / 1000) as u32;
                stream.traffic[1].bytes += 20 * FULL;
                journal.on_report(&stream);
            }
            if self.kind == Kind::Download && self.during.contains(&time) && time % 10 == 0 {
                download.time_ns = now.as_nanos();
                download.traffic[1].bytes += 9 * FULL;
                journal.on_report(&download);
            }
            if time % 25 == 0 {
                journal.poll_arrivals(now, |_| Some(meters));
            }
        }
        journal
    }

    fn spikes(self) -> Vec<Spike> {
        self.play().sessions(at(14_000)).remove(0).spikes
    }
}

#[test]
fn each_kind_of_spike_is_found_once_with_its_size_and_its_cause() {
    let culprit = Client::of(&report(CULPRIT, UDP, Class::BulkUdp));
    for (kind, cause) in [
        (Kind::Download, Cause::Device(culprit)),
        (Kind::Wifi, Cause::Wifi),
        (Kind::Isp, Cause::Isp),
        (Kind::Beyond, Cause::Beyond),
    ] {
        for seed in 0..25 {
            let evening = Evening::draw(kind, seed);
            let height = millis(evening.height);
            let spikes = evening.spikes();
            let context = format!("{kind:?}, seed {seed}, {height:?}: {spikes:?}");
            assert!(spikes.len() == 1 && spikes[0].cause == cause, "{context}");
            assert!(spikes[0].height.abs_diff(height) <= height / 2, "{context}");
        }
    }
}

#[test]
fn jitter_and_lost_packets_are_no_spike() {
    for seed in 0..25 {
        let evening = Evening {
            loss: 0.03,
            ..Evening::draw(Kind::Nothing, seed)
        };
        let spikes = evening.spikes();
        assert!(spikes.is_empty(), "seed {seed}: {spikes:?}");
    }
}

#[test]
fn without_other_traffic_the_isp_cannot_be_told_from_beyond() {
    for kind in [Kind::Isp, Kind::Beyond] {
        let evening = Evening {
            has_witness: false,
            ..Evening::draw(kind, 1)
        };
        let causes = Vec::from_iter(evening.spikes().iter().map(|it| it.cause));
        assert_eq!(causes, [Cause::Unknown]);
    }
}

#[test]
fn a_session_ends_in_silence_and_is_kept_for_a_day_with_its_percentiles() {
    let evening = Evening::draw(Kind::Isp, 1);
    let height = millis(evening.height);
    let mut journal = evening.play();
    journal.poll(at(30_000), |_| None);
    assert!(!journal.is_watching());
    let [session] = &journal.sessions(at(86_000_000))[..] else {
        panic!("there is not one session");
    };
    assert!(!session.is_live && session.spike_count == 1);
    assert_eq!(session.jitter[1].unwrap().p99, Duration::from_micros(1500));
    let queue = session.queue[Direction::Down as usize].unwrap();
    assert!(queue.p50.is_zero() && queue.max.abs_diff(height) < millis(2));
    assert!(journal.sessions(at(87_000_000)).is_empty());
}

#[test]
fn games_beyond_the_limit_are_counted_and_not_followed() {
    let mut journal = GameJournal::default();
    for device in 0..100 {
        journal.on_report(&report(device, UDP, Class::Game));
    }
    assert_eq!(journal.refused_reports(), 100 - MAX_LIVE as u64);
}
