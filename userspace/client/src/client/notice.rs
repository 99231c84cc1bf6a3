//! What a client tells its game.

use fairlag_core::Instant;

use crate::access::Refusal;
use crate::event::Region;
use crate::stamp::Stamped;
use crate::time::MeshTime;

/// What a [`Client`](crate::Client) has to tell the game.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Notice {
    /// A new session has begun. If there was an earlier one, the client renews its subscriptions
    /// by itself, and a [`Self::Gap`] follows for each. A server also takes its regions back,
    /// except those that another server has taken since.
    Connected {
        /// How many requests the old session may or may not have carried out.
        in_doubt: usize,
    },
    /// The relay has no room. The client goes on trying.
    Full,
    /// The relay does not have this server key, or admits only clients that have a token. The
    /// client goes on trying.
    WrongKey,
    /// The relay does not accept the token. The client goes on trying, so give
    /// [`Client::set_token`](crate::Client::set_token) a new one.
    TokenRefused(TokenRefusal),
    /// The subscription to the region has begun, and covers events from that time on. The relay
    /// may drop some for a slow client, and a [`Self::Gap`] tells of any other loss.
    Subscribed(Region, MeshTime),
    /// The request of that number was refused. A subscription keeps its number when it is renewed.
    Refused(u64, Refusal),
    /// An event of a subscribed region. The client's own events come back too.
    Event {
        /// The event. One that is not correlated may overtake another, so compare their times.
        event: Stamped,
        /// When every player is to show it. Without local lag, that is the time of its stamp.
        due: Instant,
        /// The event is correlated, but follows one that it should have preceded. This happens
        /// after a partition of the mesh.
        late: bool,
    },
    /// Events of a region may have been lost to this client, through a new session, a long
    /// partition, a relay's death or its own slowness. Subscribe again with
    /// [`Client::subscribe_with_state`](crate::Client::subscribe_with_state) to catch up.
    Gap {
        /// The region.
        region: Region,
        /// The lost events were stamped before this time.
        until: MeshTime,
    },
    /// An entity's latest superseding event, for a subscriber that asked for the state. It may
    /// also come as a [`Self::Event`], before or after a newer one, so compare their times. A server
    /// that has reconnected also gets the takeover by which another has taken its region.
    State(Stamped),
    /// All of a region's [`Self::State`] has come.
    StateEnd {
        /// The region.
        region: Region,
        /// This is false if entities are missing, because the region has more than a relay keeps,
        /// or because a relay that has them is too old or did not answer.
        complete: bool,
    },
    /// This client publishes faster than a subscriber can read, so its requests wait. Nothing is
    /// lost, but the game should send less. The notice is repeated each second while that lasts.
    Slowed {
        /// The region of that subscriber.
        region: Region,
        /// How many events a second the relay takes.
        rate: u32,
    },
}

/// Why a relay does not accept a [`Token`](crate::Token).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TokenRefusal {
    /// No key of the relay's `--token-key-file` made it, or the relay has no such file.
    #[error("the relay does not have the key that made the token")]
    UnknownKey,
    /// Its time is over.
    #[error("the token has expired")]
    Expired,
    /// The relay's `--revoked-file` names it or its player.
    #[error("the token is revoked")]
    Revoked,
}
