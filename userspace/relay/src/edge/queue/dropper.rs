//! Decides how many events to drop from a client's queue, by their age.
//!
//! The policies are the thesis's, from [`Dropping`]. ILA, Interactivity-Loss Avoidance, works like a
//! router's Random Early Detection (RED): the chance of a drop rises with a moving average, which
//! here is of the events' age.

use std::time::Duration;

use fairlag_client::MeshTime;

use crate::settings::{Dropping, Ramp};

/// Each event's age has a weight of one in this many in the average, as in Palazzi's thesis.
const AVERAGE_SPAN: u32 = 8;

/// How many events of one class to drop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum DropCount {
    #[default]
    None,
    One,
    All,
}

impl DropCount {
    pub(super) fn limit(self) -> usize {
        match self {
            Self::None => 0,
            Self::One => 1,
            Self::All => usize::MAX,
        }
    }
}

/// How many obsolete events to drop, and how many valid ones. The default is to drop nothing.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct DropDecision {
    pub(super) obsolete: DropCount,
    pub(super) valid: DropCount,
}

/// Spaces drops out evenly, as RED does. It draws one random number for each drop, and calls for
/// the drop once the chance, times the events since the last drop, exceeds that number.
#[derive(Default)]
pub(super) struct DropSpacer {
    events_since_drop: u32,
    random: Option<f64>,
}

impl DropSpacer {
    fn decide(&mut self, ramp: Ramp, average_age: Duration, time: MeshTime) -> DropCount {
        if average_age < ramp.from {
            self.restart();
            return DropCount::None;
        }
        if average_age >= ramp.to {
            self.restart();
            return DropCount::All;
        }
        let chance = ramp.chance * (average_age - ramp.from).div_duration_f64(ramp.to - ramp.from);
        // The event's time is the seed, so that clients who lag alike miss the same events.
        let draw = || fastrand::Rng::with_seed(time.as_micros()).f64();
        let random = *self.random.get_or_insert_with(draw);
        self.events_since_drop = self.events_since_drop.saturating_add(1);
        if f64::from(self.events_since_drop) * chance > random {
            DropCount::One
        } else {
            DropCount::None
        }
    }

    /// Starts counting toward the next drop. Call it once an event has really been dropped.
    pub(super) fn restart(&mut self) {
        *self = Self::default();
    }
}

#[derive(Default)]
pub(super) struct Dropper {
    average_age: Duration,
    pub(super) obsolete: DropSpacer,
    pub(super) valid: DropSpacer,
}

impl Dropper {
    /// Takes the age of the next event to leave, which is stamped at `time`, and says what to drop.
    pub(super) fn decide(
        &mut self,
        age: Duration,
        time: MeshTime,
        policy: Dropping,
        threshold: Duration,
    ) -> DropDecision {
        self.average_age = (self.average_age * (AVERAGE_SPAN - 1) + age) / AVERAGE_SPAN;
        let mut decision = DropDecision::default();
        match policy {
            Dropping::OnOff if age > threshold => decision.obsolete = DropCount::All,
            Dropping::Off | Dropping::OnOff | Dropping::Deadline => {}
            Dropping::Red(ramp) => {
                decision.obsolete = self.obsolete.decide(ramp, self.average_age, time)
            }
            Dropping::Rio { obsolete, valid } => {
                decision.obsolete = self.obsolete.decide(obsolete, self.average_age, time);
                decision.valid = self.valid.decide(valid, self.average_age, time);
            }
        }
        decision
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const THRESHOLD: Duration = Duration::from_millis(150);

    /// How often in a thousand events of that age the policy drops one obsolete event, all obsolete
    /// events, one valid event, and all valid events.
    fn drops(policy: Dropping, millis: u64) -> [usize; 4] {
        let mut dropper = Dropper::default();
        let mut counts = [0; 4];
        for step in 0..10_100 {
            let age = Duration::from_millis(millis);
            let time = MeshTime::from_micros(step);
            let DropDecision { obsolete, valid } = dropper.decide(age, time, policy, THRESHOLD);
            for (at, count, spacer) in [
                (0, obsolete, &mut dropper.obsolete),
                (2, valid, &mut dropper.valid),
            ] {
                if count != DropCount::None {
                    spacer.restart();
                    counts[at + usize::from(count == DropCount::All)] += usize::from(step >= 100);
                }
            }
        }
        counts.map(|count| count / 10)
    }

    #[test]
    fn each_policy_goes_through_its_phases() {
        let (red, rio) = (Dropping::red(THRESHOLD), Dropping::rio(THRESHOLD));
        assert_eq!(drops(Dropping::Off, 900), [0; 4]);
        assert_eq!(drops(Dropping::OnOff, 149), [0; 4]);
        assert_eq!(drops(Dropping::OnOff, 151), [0, 1000, 0, 0]);
        assert_eq!(drops(red, 49), [0; 4]);
        // A chance of 0.1 makes the gaps 1 to 10 events long.
        assert!(matches!(drops(red, 100), [170..=195, 0, 0, 0]));
        assert_eq!(drops(red, 900), [0, 1000, 0, 0]);
        assert_eq!(drops(rio, 120), [0, 1000, 0, 0]);
        assert!(matches!(drops(rio, 175), [0, 1000, 170..=195, 0]));
        assert_eq!(drops(rio, 230), [0, 1000, 0, 1000]);
    }
}
