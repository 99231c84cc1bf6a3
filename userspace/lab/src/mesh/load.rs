//! The experiment of ILA and FILA: several relays send events to one, whose clients can hardly
//! keep up.

use std::time::Duration;

use fairlag_client::Kind;

use super::seat::{Consumer, ScriptedEvent, Seat};
use super::{Leg, Plan, lognormal};

/// The standard deviation of the gaps between events, as in the thesis.
const GAP_DEVIATION: Duration = Duration::from_millis(10);

/// The share of events that are correlated, as in the thesis.
const CORRELATED: f64 = 0.1;

/// After play, this much time is left for the last events to arrive.
const GRACE: Duration = Duration::from_secs(1);

/// This share of the time of play is added as well, for the receivers to work off their backlog.
const BACKLOG: f64 = 0.15;

/// Senders, and the receivers behind relay 0.
#[derive(Clone, Debug)]
pub struct Load {
    /// The way from each sender's relay to the receivers'.
    pub senders: Vec<Leg>,
    /// The mean time between a sender's events.
    pub gap: Duration,
    /// Each receiver's last hop.
    pub receivers: Vec<Leg>,
    /// How they work.
    pub consumer: Consumer,
    /// The interactivity threshold.
    pub threshold: Duration,
    /// How long the senders send.
    pub length: Duration,
    /// The same seed gives the same events.
    pub seed: u64,
}

/// What came of a [`Load`]. Shares are of all events sent.
#[derive(Clone, Debug)]
pub struct LoadScore {
    /// Events sent.
    pub events: usize,
    /// Those that every receiver had finished by the threshold. A dropped one is not among them.
    pub fair_pct: f64,
    /// How far apart the first and the last receiver showed a fair event, at the 99th percentile.
    pub shown_apart: Duration,
    /// Those that some receiver never got.
    pub dropped_pct: f64,
    /// Correlated events that some receiver never got.
    pub correlated_lost: usize,
    /// Of the events that the first receiver got, those that it began within the threshold.
    pub in_time_pct: f64,
    /// Their mean age then.
    pub mean_age: Duration,
    /// For each event that all got, when it was sent and how long the last took to finish it.
    pub(crate) ages: Vec<(Duration, Duration)>,
}

impl Load {
    /// FILA's experiment, with the farthest path `margin` under the threshold. The thesis gives
    /// neither the relays' distances nor the work for an event. Here the receivers get 4% more
    /// than they can do.
    pub fn fila(threshold: Duration, margin: Duration, length: Duration) -> Self {
        let senders = [20, 28, 36, 45].map(|delay| Leg::ms(delay, 10));
        let farthest = threshold.saturating_sub(margin + senders[3].delay);
        let last_hop = |delay| Leg {
            delay,
            ..Leg::default()
        };
        Self {
            senders: senders.into(),
            gap: Duration::from_millis(30),
            receivers: [farthest / 7, farthest / 2, farthest].map(last_hop).into(),
            consumer: Consumer::Paced(Duration::from_micros(7800)),
            threshold,
            length,
            seed: 2006,
        }
    }

    /// Each sender moves one entity, and now and then does something correlated.
    fn scripts(&self) -> Vec<Vec<ScriptedEvent>> {
        let mut random = fastrand::Rng::with_seed(self.seed);
        let mut numbers = 0..;
        let script = |_| {
            let mut lines = Vec::new();
            let mut at = self.gap.mul_f64(random.f64());
            while at < self.length {
                let correlated = random.f64() < CORRELATED;
                lines.extend(numbers.next().map(|number| ScriptedEvent {
                    at,
                    number,
                    kind: if correlated {
                        Kind::Correlated
                    } else {
                        Kind::Superseding
                    },
                    entity: 0,
                    vector: None,
                }));
                at += lognormal(self.gap, GAP_DEVIATION, &mut random);
            }
            lines
        };
        self.senders.iter().map(script).collect()
    }

    /// The receivers' seats come first.
    pub fn plan(&self) -> Plan {
        let receivers = self
            .receivers
            .iter()
            .map(|leg| ((0, *leg), Vec::new(), self.consumer));
        let senders = (1..).zip(self.scripts());
        let senders =
            senders.map(|(relay, script)| ((relay, Leg::default()), script, Consumer::Instant));
        let seat = |(number, (place, script, consumer))| {
            Seat::new(number, place, script, consumer, self.seed)
        };
        Plan {
            relays: [&[Leg::default()], &self.senders[..]].concat(),
            seats: receivers.chain(senders).enumerate().map(seat).collect(),
            length: self.length.mul_f64(1.0 + BACKLOG) + GRACE,
        }
    }

    /// Scores the seats of [`Self::plan`], after they have played.
    pub fn score(&self, seats: &[Seat]) -> LoadScore {
        let lines = self.scripts().concat();
        let mut sent: Vec<_> = lines.iter().map(|line| line.at).collect();
        for (number, at) in seats.iter().flat_map(|seat| &seat.published) {
            sent[*number] = *at;
        }
        // For each event, how many receivers got it, and when the last had finished it.
        let receivers = &seats[..self.receivers.len()];
        let mut seen = vec![(0, Duration::ZERO); sent.len()];
        for received in receivers.iter().flat_map(|seat| &seat.received) {
            let (count, finished) = &mut seen[received.number];
            *count += 1;
            *finished = received.finished.max(*finished);
        }
        let by_all = |line: &&ScriptedEvent| seen[line.number].0 == receivers.len();
        let age = |line: &ScriptedEvent| {
            (
                sent[line.number],
                seen[line.number].1.saturating_sub(sent[line.number]),
            )
        };
        let mut ages: Vec<_> = lines.iter().filter(by_all).map(age).collect();
        ages.sort_unstable();
        let first = receivers.iter().take(1).flat_map(|seat| &seat.received);
        let begun: Vec<_> = first
            .map(|it| it.started.saturating_sub(sent[it.number]))
            .collect();
        let is_fair = |line: &&ScriptedEvent| by_all(line) && age(line).1 <= self.threshold;
        let mut shown = vec![Vec::new(); sent.len()];
        for received in receivers.iter().flat_map(|seat| &seat.received) {
            shown[received.number].extend(received.shown);
        }
        let spread = |line: &ScriptedEvent| {
            let times = shown[line.number].iter();
            Some(*times.clone().max()? - *times.min()?)
        };
        let mut spreads: Vec<_> = lines.iter().filter(is_fair).filter_map(spread).collect();
        spreads.sort_unstable();
        let percent = |part: usize, whole: usize| 100.0 * part as f64 / whole as f64;
        let correlated = lines.iter().filter(|line| line.kind == Kind::Correlated);
        LoadScore {
            events: lines.len(),
            fair_pct: percent(
                ages.iter().filter(|it| it.1 <= self.threshold).count(),
                lines.len(),
            ),
            shown_apart: spreads
                .get(spreads.len() * 99 / 100)
                .copied()
                .unwrap_or_default(),
            dropped_pct: percent(lines.len() - ages.len(), lines.len()),
            correlated_lost: correlated.filter(|line| !by_all(line)).count(),
            in_time_pct: percent(
                begun.iter().filter(|age| **age <= self.threshold).count(),
                begun.len(),
            ),
            mean_age: begun.iter().sum::<Duration>() / begun.len().max(1) as u32,
            ages,
        }
    }
}
