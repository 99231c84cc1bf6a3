//! Which client subscribes to which region, indexed both ways. The relay joins a region once,
//! however many of its clients subscribe to it.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use fairlag_client::internal::{EventId, Wants};
use fairlag_client::{MeshTime, PlayerId, Region, Stamped};
use fairlag_core::Instant;
use fairlag_core::internal::Bucket;

use crate::backbone::Identity;

/// How long a client that has left a region still gets the events stamped before it left. The relay
/// then stays in an empty region as long again, to resend its own last events. This is longer than
/// it takes to route around a failure.
const LINGER: Duration = Duration::from_secs(4);

/// A client's subscription to one region.
#[derive(Clone, Copy)]
pub(super) struct Subscription {
    /// Whether the subscription has begun, which it does once its region is live.
    pub(super) live: bool,
    /// Whether the client has unsubscribed. The subscription ends once all its others have begun.
    pub(super) leaving: bool,
    /// What the client wants. The state and the takeover are struck off once they have been sent.
    pub(super) wants: Wants,
}

/// A request to publish that waits for its region to go live.
pub(super) struct PendingPublish {
    pub(super) region: Region,
    pub(super) request: Vec<u8>,
}

/// The subscriptions of one client.
#[derive(Default)]
pub(super) struct Subscriptions {
    pub(super) by_region: BTreeMap<Region, Subscription>,
    /// Limits how often the client subscribes.
    pub(super) rate_limit: Bucket,
    pub(super) pending: Vec<PendingPublish>,
}

impl Subscriptions {
    pub(super) fn regions(&self) -> impl Iterator<Item = Region> {
        self.by_region.keys().copied()
    }

    /// Removes and returns the requests that waited for `region`.
    pub(super) fn take_pending(&mut self, region: Region) -> Vec<PendingPublish> {
        self.pending
            .extract_if(.., |it| it.region == region)
            .collect()
    }

    /// Removes and returns the regions that the client has left, unless a subscription has yet to
    /// begin.
    pub(super) fn take_left(&mut self) -> Vec<Region> {
        let all_live = self.by_region.values().all(|it| it.live);
        let left = self
            .by_region
            .extract_if(.., |_, it| all_live && it.leaving);
        left.map(|(region, _)| region).collect()
    }
}

/// The event by which a game server claimed a region.
#[derive(Clone, Copy)]
struct Takeover {
    id: EventId,
    server: PlayerId,
}

#[derive(Clone, Copy)]
struct Subscriber {
    /// When its subscription ends or ended.
    end: MeshTime,
    /// A client whose token lets it only write in the region gets none of its events.
    may_read: bool,
}

/// The subscribers of one region.
#[derive(Default)]
pub(super) struct Subscribers {
    by_session: BTreeMap<usize, Subscriber>,
    latest_takeover: Option<Takeover>,
    empty_since: Option<Instant>,
}

impl Subscribers {
    /// The sessions that are to get an event stamped at `time`.
    pub(super) fn at(&self, time: MeshTime) -> impl Iterator<Item = usize> {
        let readers = self.by_session.iter().filter(|(_, it)| it.may_read);
        readers.filter_map(move |(index, it)| (time < it.end).then_some(*index))
    }

    /// Makes the sender of `event` the region's server, unless a later takeover is known. One that
    /// a partition has made late still counts, so that all relays end up with the same server.
    pub(super) fn note_takeover(&mut self, event: &Stamped) {
        if self
            .latest_takeover
            .is_none_or(|latest| latest.id < event.id())
        {
            self.latest_takeover = Some(Takeover {
                id: event.id(),
                server: event.sender(),
            });
        }
    }

    /// Whether `client` is the region's server, which gets its actions.
    pub(super) fn is_served_by(&self, client: Identity) -> bool {
        client.is_server
            && self
                .latest_takeover
                .is_some_and(|it| it.server == client.player)
    }
}

/// The subscribers of every region that this relay is in.
#[derive(Default)]
pub(super) struct SubscriberTable(HashMap<Region, Subscribers>);

impl SubscriberTable {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn get_mut(&mut self, region: Region) -> Option<&mut Subscribers> {
        self.0.get_mut(&region)
    }

    pub(super) fn regions(&self) -> impl Iterator<Item = Region> {
        self.0.keys().copied()
    }

    pub(super) fn add(&mut self, region: Region, index: usize, may_read: bool) {
        let end = MeshTime::NEVER;
        let subscribers = self.0.entry(region).or_default();
        subscribers
            .by_session
            .insert(index, Subscriber { end, may_read });
    }

    /// Gives the session at `index` only the region's events that are stamped before `end`.
    pub(super) fn end(&mut self, region: Region, index: usize, end: MeshTime) {
        if let Some(subscribers) = self.0.get_mut(&region)
            && let Some(subscriber) = subscribers.by_session.get_mut(&index)
        {
            subscriber.end = end;
        }
    }

    /// The sessions that subscribe to `region` and have not left it.
    pub(super) fn current(&self, region: Region) -> impl Iterator<Item = usize> {
        let all = self
            .0
            .get(&region)
            .into_iter()
            .flat_map(|it| &it.by_session);
        all.filter_map(|(index, it)| (it.end == MeshTime::NEVER).then_some(*index))
    }

    /// Forgets the sessions that have ended or left long ago. Returns the regions that have been
    /// empty for long enough that the relay should leave them.
    pub(super) fn expire(
        &mut self,
        has_ended: impl Fn(usize) -> bool,
        time: MeshTime,
        now: Instant,
    ) -> Vec<Region> {
        let abandoned = self.0.extract_if(|_, subscribers| {
            subscribers
                .by_session
                .retain(|index, it| !has_ended(*index) && time - it.end < LINGER);
            if !subscribers.by_session.is_empty() {
                subscribers.empty_since = None;
                return false;
            }
            now - *subscribers.empty_since.get_or_insert(now) >= LINGER
        });
        abandoned.map(|(region, _)| region).collect()
    }
}
