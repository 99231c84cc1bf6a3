//! What a relay counts. The names are part of its status and metrics, and must not change.

use std::collections::BTreeMap;

use fairlag_client::Refusal;

macro_rules! counters {
    ($($variant:ident $name:literal)*) => {
        /// The relay's manual, `docs/relay.md`, says what each one counts.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Counter {
            $($variant,)*
        }

        const NAMES: &[&str] = &[$($name,)*];
    };
}

counters! {
    Published "published"
    Received "received"
    Forwarded "forwarded"
    Delivered "delivered"
    Resent "resent"
    DroppedObsolete "dropped_obsolete"
    DroppedValid "dropped_valid"
    Withheld "withheld"
    VectorsSkipped "vectors_skipped"
    Rescinded "rescinded"
    Late "late"
    Lost "lost"
    Overdue "overdue"
    NoRoute "no_route"
    TooSlow "too_slow"
    BadHeader "bad_header"
    BadVector "bad_vector"
    NotYours "not_yours"
    NotSubscribed "not_subscribed"
    TooManySubscriptions "too_many_subscriptions"
    TooManyRegions "too_many_regions"
    TooManyRelays "too_many_relays"
    TooManyLedgers "too_many_ledgers"
    ClockSteps "clock_steps"
    NoToken "no_token"
    UnknownToken "unknown_token"
    ExpiredToken "expired_token"
    RevokedToken "revoked_token"
    Forbidden "forbidden"
    Slowed "slowed"
    Shed "shed"
    Gaps "gaps"
    NoServer "no_server"
    TooManyStates "too_many_states"
}

impl From<Refusal> for Counter {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::BadVector => Self::BadVector,
            Refusal::NotYours => Self::NotYours,
            Refusal::NotSubscribed => Self::NotSubscribed,
            Refusal::TooManySubscriptions => Self::TooManySubscriptions,
            Refusal::TooManyRegions => Self::TooManyRegions,
            Refusal::Forbidden => Self::Forbidden,
            // A refusal with no counter of its own counts as a bad request.
            _ => Self::BadHeader,
        }
    }
}

pub(crate) struct Counters([u64; NAMES.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Counters {
    pub(crate) fn add(&mut self, counter: Counter, amount: usize) {
        let total = &mut self.0[counter as usize];
        *total = total.saturating_add(amount as u64);
    }

    pub(crate) fn named(&self) -> BTreeMap<String, u64> {
        let names = NAMES.iter().map(|name| (*name).to_owned());
        names.zip(self.0).collect()
    }
}
