//! What an operator chooses for a relay.

use std::net::SocketAddr;
use std::time::Duration;

use fairlag_core::Limits;
use fairlag_tunnel::Keyring;

use crate::revocations::Revocations;

/// The delay that players of fast games do not yet notice, according to Palazzi's thesis *Fast and
/// Fair Event Delivery*. The defaults of the dropping policies come from there too.
const DEFAULT_THRESHOLD: Duration = Duration::from_millis(150);

/// This covers a round trip of 100 ms to the nearest relay. More would delay correlated events,
/// which can wait this long, and would let a cheating sender move its stamps further.
const DEFAULT_MAX_BACKDATE: Duration = Duration::from_millis(50);

/// A client sends twice a second even when it is idle, so this is twenty missed heartbeats.
const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// This many requests a second are enough for several entities at 128 Hz.
const DEFAULT_MAX_RATE: u32 = 2000;

/// A player's state at 60 Hz and its actions fit in this, so no subscriber can slow an ordinary
/// player. A subscriber that reads 500 events a second still keeps up with four who flood.
const DEFAULT_MIN_RATE: u32 = 100;

/// This is enough for a cell of a grid and two rings of its neighbours, twice over during a move.
const DEFAULT_MAX_SUBSCRIPTIONS: u16 = 64;

/// The thesis begins to drop obsolete events this far under the threshold.
const EARLY_DROP_MARGIN: Duration = Duration::from_millis(100);

/// The thesis's chances of a drop at the top of the ramps for obsolete and for valid events.
const OBSOLETE_DROP_CHANCE: f64 = 0.2;
const VALID_DROP_CHANCE: f64 = 0.3;

/// A relay's settings. Make them with [`RelaySettings::new`], and change what you need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RelaySettings {
    /// The keys that relays share.
    pub keys: Keyring,
    /// Stamps are signed with the first of these keys. With `None` they are not signed.
    pub signing_keys: Option<Keyring>,
    /// The keys of game servers, or none to admit only players.
    pub server_keys: Option<Keyring>,
    /// The keys with which the game's backend makes tokens. With these, only a client that has a
    /// token is admitted, and `server_keys` are not used. With `None` the relay is open to anyone.
    pub token_keys: Option<Keyring>,
    /// The tokens that are refused before they expire.
    pub revoked: Revocations,
    /// Up to four addresses at which other relays reach this one. A port of zero stands for the one
    /// on which it listens. If there are none, it advertises those at which its peers see it.
    pub advertise: Vec<SocketAddr>,
    /// What other relays call this one.
    pub name: String,
    /// The relays to connect to. The rest of the mesh is found through them.
    pub peers: Vec<SocketAddr>,
    /// The kind of tree along which this relay's events spread.
    pub tree: Tree,
    /// The interactivity threshold: the longest acceptable time from when an event is made to when
    /// it is shown.
    pub threshold: Duration,
    /// Whether events are held, so that every player gets them at the threshold.
    pub local_lag: bool,
    /// What is dropped from the queue in front of a slow client.
    pub dropping: Dropping,
    /// Who gets which of the dead-reckoning vectors that are published here.
    pub vectors: Vectors,
    /// An event is stamped with its arrival time less its sender's last hop, but at most this much
    /// less. A sender that fakes a long last hop can move its stamps earlier by up to this much.
    pub max_backdate: Duration,
    /// The limits on clients.
    pub limits: Limits,
    /// The most requests that one player may make in a second.
    pub max_rate: u32,
    /// A player is slowed for a subscriber that cannot keep up, but never below this many events a
    /// second.
    pub min_rate: u32,
    /// The most regions to which one player may subscribe at once.
    pub max_subscriptions: u16,
}

impl RelaySettings {
    /// The default settings, with the keys that relays share.
    pub fn new(keys: Keyring) -> Self {
        Self {
            signing_keys: Some(keys.clone()),
            keys,
            server_keys: None,
            token_keys: None,
            revoked: Revocations::default(),
            advertise: Vec::new(),
            name: String::new(),
            peers: Vec::new(),
            tree: Tree::ShortestPath,
            threshold: DEFAULT_THRESHOLD,
            local_lag: false,
            dropping: Dropping::Deadline,
            vectors: Vectors::All,
            max_backdate: DEFAULT_MAX_BACKDATE,
            limits: Limits {
                idle_timeout: DEFAULT_IDLE_TIMEOUT,
                ..Limits::default()
            },
            max_rate: DEFAULT_MAX_RATE,
            min_rate: DEFAULT_MIN_RATE,
            max_subscriptions: DEFAULT_MAX_SUBSCRIPTIONS,
        }
    }
}

/// A kind of multicast tree. Each relay picks for its own events, so relays may differ.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Tree {
    /// The least delay to each subscriber.
    ShortestPath,
    /// The branches of the mesh's minimum spanning tree that lead to subscribers.
    Spanning,
    /// Few and short links, within a bound on delay.
    Steiner {
        /// No subscriber's path is more than this many times its shortest.
        stretch: f64,
    },
}

/// A chance of dropping that grows with the average age of events.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ramp {
    /// The age at which dropping begins.
    pub from: Duration,
    /// The age from which all are dropped.
    pub to: Duration,
    /// The chance of a drop just below the age `to`.
    pub chance: f64,
}

/// A policy for the queue in front of a client that cannot keep up.
///
/// An event is *obsolete* once a later one supersedes it, and *valid* until then. ILA,
/// Interactivity-Loss Avoidance, drops events before their age reaches the threshold. It applies
/// the methods of router queues to the age of events in place of the queue's length.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Dropping {
    /// Nothing is dropped.
    Off,
    /// Whenever an event is older than the threshold, all obsolete ones are dropped.
    OnOff,
    /// ILA with Random Early Detection: obsolete events are dropped early, a few at a time.
    Red(Ramp),
    /// ILA with RIO, which is RED with In and Out: valid events are dropped too if dropping
    /// obsolete ones is not enough. Correlated events are never dropped.
    Rio {
        /// The ramp for obsolete events.
        obsolete: Ramp,
        /// The ramp for valid ones.
        valid: Ramp,
    },
    /// An obsolete event is dropped if it would miss the threshold anyway, or if that saves a later
    /// event from missing it. While a client gets more events than it can work off, [`Self::red`]
    /// applies instead.
    Deadline,
}

impl Dropping {
    /// The default ramp for RED. The chance rises from zero at 100 ms under the threshold to 0.2 at
    /// the threshold.
    pub fn red(threshold: Duration) -> Self {
        Self::Red(Ramp {
            from: early_drop_age(threshold),
            to: threshold,
            chance: OBSOLETE_DROP_CHANCE,
        })
    }

    /// The default ramps for RIO. At a threshold of 150 ms, the chance for obsolete events rises to
    /// 0.2 between 50 and 100 ms, and that for valid events to 0.3 between 150 and 225 ms.
    pub fn rio(threshold: Duration) -> Self {
        Self::Rio {
            obsolete: Ramp {
                from: early_drop_age(threshold),
                to: (early_drop_age(threshold) + threshold) / 2,
                chance: OBSOLETE_DROP_CHANCE,
            },
            valid: Ramp {
                from: threshold,
                to: threshold * 3 / 2,
                chance: VALID_DROP_CHANCE,
            },
        }
    }
}

/// The age at which obsolete events begin to be dropped. The thesis tries no threshold under 150
/// ms, where this is a third of the threshold, so lower thresholds keep that ratio.
fn early_drop_age(threshold: Duration) -> Duration {
    let usual = threshold.saturating_sub(EARLY_DROP_MARGIN);
    usual.max(threshold / 3)
}

/// How an entity's dead-reckoning vectors are shared out among its receivers. The rules go by each
/// receiver's [export error](fairlag_client::Vector::export_error). Three of them take a budget,
/// from 0 to 1: the share of the receivers that gets a vector on average.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Vectors {
    /// Every receiver gets every vector at once.
    All,
    /// A vector is held back from the receivers with less error, until all errors are equal.
    Scheduled,
    /// Every receiver gets the same share of the vectors. This is the baseline for the other
    /// budgets.
    Broadcast(f64),
    /// The receivers of each vector are drawn at random, weighted by their errors.
    Probabilistic(f64),
    /// Each receiver gets a vector at regular intervals, which are shorter for a larger error.
    Deterministic(f64),
}
