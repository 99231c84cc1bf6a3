//! What the game has asked for in each region, so that a new session can ask for it again.
//!
//! A server also takes its regions back. It first asks for each region's latest takeover, and
//! leaves the region alone if another server has claimed it in the meantime.

use std::collections::{BTreeMap, VecDeque};

use super::notice::Notice;
use super::requests::RequestQueue;
use super::session::{Delivery, Renewal};
use crate::access::{Reply, Request, Wants};
use crate::event::{Entity, GameEvent, Kind, Region};
use crate::stamp::Stamped;
use crate::time::MeshTime;

/// This client's claim to serve a region.
#[derive(Clone, Copy)]
enum Claim {
    /// Its takeover has not come back yet.
    Sent,
    /// Its takeover was stamped with this time.
    Stamped(MeshTime),
}

struct Subscription {
    /// The number of the request that asked for it.
    number: u64,
    wants_state: bool,
    /// Whether it had begun in an earlier session, and has yet to begin in this one.
    interrupted: bool,
    begun: bool,
    claim: Option<Claim>,
    /// Whether to send a takeover once the relay has told of the latest one.
    reclaiming: bool,
}

#[derive(Default)]
pub(super) struct Subscriptions(BTreeMap<Region, Subscription>);

pub(super) fn takeover(region: Region, entity: Entity) -> GameEvent<'static> {
    GameEvent {
        kind: Kind::Takeover,
        region,
        entity,
        vector: None,
        payload: &[],
    }
}

impl Subscriptions {
    pub(super) fn add(&mut self, region: Region, number: u64, wants_state: bool) {
        let subscription = self.0.entry(region).or_insert(Subscription {
            number,
            wants_state,
            interrupted: false,
            begun: false,
            claim: None,
            reclaiming: false,
        });
        subscription.number = number;
        subscription.wants_state = wants_state;
    }

    pub(super) fn remove(&mut self, region: Region) {
        self.0.remove(&region);
    }

    /// Notes that the game has published a takeover.
    pub(super) fn claim(&mut self, region: Region) {
        if let Some(subscription) = self.0.get_mut(&region) {
            subscription.claim = Some(Claim::Sent);
            subscription.reclaiming = false;
        }
    }

    /// The requests with which a new session begins.
    pub(super) fn renew(&mut self) -> Vec<Renewal> {
        let renew = |(&region, subscription): (&Region, &mut Subscription)| {
            subscription.interrupted |= subscription.begun;
            subscription.reclaiming = subscription.claim.is_some();
            let wants = Wants {
                state: subscription.wants_state,
                gaps: true,
                takeover: subscription.reclaiming,
                runs: true,
            };
            Renewal {
                request: Request::Subscribe(region, wants).to_bytes(),
                game_number: subscription.number,
            }
        };
        self.0.iter_mut().map(renew).collect()
    }

    /// Takes a reply, and adds what the game should know to `notices`. `own` is the entity with
    /// which this client takes regions over.
    pub(super) fn take(
        &mut self,
        Delivery { reply, due }: Delivery,
        own: Entity,
        notices: &mut VecDeque<Notice>,
        requests: &mut RequestQueue,
    ) {
        match reply {
            Reply::Event { event, late, .. } => {
                self.note_takeover(&event, own);
                notices.push_back(Notice::Event { event, due, late });
            }
            Reply::State(event) => {
                self.note_takeover(&event, own);
                if event.kind() != Kind::Takeover || event.sender() != own.owner {
                    notices.push_back(Notice::State(event));
                }
            }
            Reply::Subscribed {
                region,
                time,
                state_follows,
            } => {
                notices.push_back(Notice::Subscribed(region, time));
                if let Some(subscription) = self.0.get_mut(&region) {
                    subscription.begun = true;
                    if std::mem::take(&mut subscription.interrupted) {
                        let until = time;
                        notices.push_back(Notice::Gap { region, until });
                    }
                }
                // A relay of the first release keeps no state.
                if !state_follows {
                    self.end_state(region, false, own, notices, requests);
                }
            }
            Reply::StateEnd { region, complete } => {
                self.end_state(region, complete, own, notices, requests)
            }
            Reply::Refused(number, why) => notices.push_back(Notice::Refused(number, why)),
            Reply::Gap(region, until) => notices.push_back(Notice::Gap { region, until }),
            Reply::Slowed(region, rate) => notices.push_back(Notice::Slowed { region, rate }),
        }
    }

    fn note_takeover(&mut self, event: &Stamped, own: Entity) {
        if event.kind() != Kind::Takeover {
            return;
        }
        let Some(subscription) = self.0.get_mut(&event.region()) else {
            return;
        };
        subscription.claim = match subscription.claim {
            Some(Claim::Stamped(time)) if event.time() <= time => subscription.claim,
            Some(_) if event.sender() == own.owner => Some(Claim::Stamped(event.time())),
            Some(Claim::Sent) => subscription.claim,
            Some(Claim::Stamped(_)) | None => None,
        };
    }

    fn end_state(
        &mut self,
        region: Region,
        complete: bool,
        own: Entity,
        notices: &mut VecDeque<Notice>,
        requests: &mut RequestQueue,
    ) {
        let Some(subscription) = self.0.get_mut(&region) else {
            return;
        };
        if subscription.wants_state {
            notices.push_back(Notice::StateEnd { region, complete });
        }
        if std::mem::take(&mut subscription.reclaiming) && subscription.claim.is_some() {
            requests.push_own(Request::Publish(takeover(region, own)));
        }
    }
}
