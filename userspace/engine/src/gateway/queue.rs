//! Weighs the testimony of many flows into one estimate of a link's queue.
//!
//! Every packet crosses the link, so its queue is no longer than the least that anyone sees. A
//! witness that sees a queue while another sees none is behind a bottleneck of its own.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use fairlag_common::ip::Address;

use super::millis;
use crate::Instant;

/// The estimate is the least of the samples in this time, so that a burst is not a queue.
const WINDOW: Duration = millis(25);
/// It is also the least of this many, because a single sample may be late for other reasons.
const MIN_SAMPLES: usize = 2;
/// Older samples say nothing about now.
const STALE: Duration = millis(400);

/// A low sample refutes a queue only if it came this long after the queue was first seen.
const OVERLAP: Duration = millis(40);
/// How long a refuted witness is not heard.
const DISTRUST: Duration = Duration::from_secs(5);

/// Witnesses that are told apart. Further ones are heard, but cannot be refuted.
const MAX_WITNESSES: usize = 1024;

#[derive(Debug, Default)]
struct Witness {
    heard: Instant,
    queued_since: Option<Instant>,
    distrusted_until: Instant,
}

/// The estimate of the queue.
#[derive(Clone, Copy, Debug)]
pub(super) struct Queue {
    pub(super) delay: Duration,
    /// The only witness, if there is just one.
    pub(super) sole_witness: Option<Address>,
}

#[derive(Debug, Default)]
pub(super) struct Witnesses {
    by_address: BTreeMap<Address, Witness>,
    /// The least sample of each millisecond.
    samples: VecDeque<(Instant, Duration)>,
    /// When someone last saw no queue, and who.
    clear: Option<(Instant, Address)>,
    /// The last two distinct witnesses that were believed, latest first.
    latest: [Option<(Instant, Address)>; 2],
}

impl Witnesses {
    /// Hears that `address` saw `delay`. From `threshold` on, that is a queue.
    pub(super) fn hear(
        &mut self,
        now: Instant,
        address: Address,
        delay: Duration,
        threshold: Duration,
    ) {
        if self.by_address.len() >= MAX_WITNESSES && !self.by_address.contains_key(&address) {
            return self.believe(now, address, delay);
        }
        let witness = self.by_address.entry(address).or_default();
        witness.heard = now;
        if delay < threshold {
            witness.queued_since = None;
            self.clear = Some((now, address));
        } else {
            let since = *witness.queued_since.get_or_insert(now);
            // A queue that has just drained is seen as gone by one witness before the next.
            let refuted = |(at, by)| by != address && at > since + OVERLAP && delay > 3 * threshold;
            if self.clear.is_some_and(refuted) {
                witness.distrusted_until = now + DISTRUST;
                witness.queued_since = Some(now);
            }
            if now < witness.distrusted_until {
                return;
            }
        }
        self.believe(now, address, delay);
    }

    fn believe(&mut self, now: Instant, address: Address, delay: Duration) {
        if self.latest[0].is_some_and(|(_, latest)| latest != address) {
            self.latest[1] = self.latest[0];
        }
        self.latest[0] = Some((now, address));
        match self.samples.back_mut() {
            Some((at, least)) if now - *at < millis(1) => *least = delay.min(*least),
            _ => self.samples.push_back((now, delay)),
        }
    }

    /// Whether `address` has been found to sit behind a bottleneck of its own.
    pub(super) fn distrusts(&self, address: Address, now: Instant) -> bool {
        self.by_address
            .get(&address)
            .is_some_and(|witness| now < witness.distrusted_until)
    }

    /// The queue now, if anyone can tell.
    pub(super) fn queue(&mut self, now: Instant) -> Option<Queue> {
        while let Some(&(at, _)) = self.samples.front() {
            let spare = self.samples.len() > MIN_SAMPLES;
            if now - at <= if spare { WINDOW } else { STALE } {
                break;
            }
            self.samples.pop_front();
        }
        if self.by_address.len() > MAX_WITNESSES / 2 {
            self.by_address
                .retain(|_, witness| now - witness.heard < DISTRUST);
        }
        let delay = self.samples.iter().map(|&(_, delay)| delay).min()?;
        let sole_witness = match self.latest {
            [_, Some((at, _))] if now - at < WINDOW * 4 => None,
            [latest, _] => latest.map(|(_, address)| address),
        };
        (self.samples.len() >= MIN_SAMPLES).then_some(Queue {
            delay,
            sole_witness,
        })
    }

    /// Forgets the queue, after the flows have taken it for distance.
    pub(super) fn reset(&mut self) {
        *self = Self::default();
    }
}
