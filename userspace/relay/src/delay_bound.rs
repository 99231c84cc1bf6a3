//! The delay upper bound of FILA, Fairness and Interactivity Loss Avoidance (Ferretti, Palazzi and
//! others).
//!
//! FILA drops obsolete events so that the rest reach every player within the threshold. It judges
//! an event by the age that it will have at the farthest player, so it adds the longest last hop
//! in the event's region. But a player who could not be served in time even by an idle mesh must
//! not make everyone lose events. So the last hop counts only up to a bound: the threshold, less
//! the slowest stream at any relay.

use std::collections::BTreeMap;
use std::time::Duration;

use fairlag_client::internal::RelayId;
use fairlag_core::Instant;
use fairlag_core::internal::RttEstimator;

use crate::mesh::LinkStateDb;

/// A stream that has been silent for this long no longer counts, since its players have probably
/// left. Samples are capped at it too, so that the events held up by an outage weigh little.
const STREAM_TIMEOUT: Duration = Duration::from_secs(5);

/// The events that come from one other relay.
#[derive(Default)]
struct Stream {
    /// The time from an event's stamp to its arrival here.
    transit: RttEstimator,
    last_event: Instant,
}

#[derive(Default)]
pub(crate) struct DelayBound {
    streams: BTreeMap<RelayId, Stream>,
    slowest_stream: Duration,
    bound: Option<Duration>,
}

impl DelayBound {
    /// Notes that an event from `origin` took `transit` to get here.
    pub(crate) fn sample(&mut self, origin: RelayId, transit: Duration, now: Instant) {
        let stream = self.streams.entry(origin).or_default();
        stream.transit.sample(transit.min(STREAM_TIMEOUT));
        stream.last_event = now;
    }

    /// Computes the bound again. Without local lag there is no `threshold`, and so no bound.
    pub(crate) fn update(
        &mut self,
        threshold: Option<Duration>,
        link_state: &LinkStateDb,
        now: Instant,
    ) {
        self.streams
            .retain(|_, stream| now - stream.last_event < STREAM_TIMEOUT);
        let means = self.streams.values().map(|stream| stream.transit.mean());
        self.slowest_stream = means.max().unwrap_or_default();
        let slowest_anywhere = self.slowest_stream.max(link_state.slowest_stream());
        self.bound = threshold.map(|threshold| threshold.saturating_sub(slowest_anywhere));
    }

    /// The mean transit time of the slowest stream to this relay, which it advertises.
    pub(crate) fn slowest_stream(&self) -> Duration {
        self.slowest_stream
    }

    pub(crate) fn bound(&self) -> Option<Duration> {
        self.bound
    }
}
