//! Checks a client's requests and carries them out. Nothing that a client says is trusted.

use std::time::Duration;

use fairlag_client::internal::{Reply, Request, Wants};
use fairlag_client::{GameEvent, Kind, MeshTime, Refusal, Region};
use fairlag_core::{Event, Instant};

use super::session::{Allowance, Session};
use super::subscriptions::{PendingPublish, SubscriberTable, Subscription};
use crate::backbone::Backbone;
use crate::context::PollContext;
use crate::counters::Counter;

/// The most subscriptions of a game server. One server may need every region of a relay.
const MAX_SERVER_SUBSCRIPTIONS: u16 = 8192;

/// A client may subscribe at this many times its limit in a second, so that it can swap one full
/// set of regions for another.
const SUBSCRIBE_RATE_FACTOR: u32 = 2;

/// A client's requests wait while this many replies to it do. That bounds the memory taken by a
/// client that keeps asking and never reads.
const MAX_REPLIES: usize = 256;

/// A client's requests also wait while this many of its events wait for their regions to go live.
/// That is half a second at the default rate limit, and joining a region usually takes less.
const MAX_PENDING_PUBLISHES: usize = 1024;

/// How soon a client that is over its rate limit is served again. At the default limit it has
/// earned ten requests by then.
const RATE_LIMIT_RETRY: Duration = Duration::from_millis(5);

/// A vector whose time is further off than this cannot have been made with the mesh's clock.
const MAX_VECTOR_AGE: Duration = Duration::from_secs(60);

/// A smaller growth of a last hop can wait for the housekeeping, since it hardly moves a stamp.
const LAST_HOP_STEP: Duration = Duration::from_micros(200);

/// Borrows one client's session, and all that its requests act on.
pub(super) struct RequestHandler<'a, 'b> {
    /// The session's index in the table.
    pub(super) index: usize,
    pub(super) session: &'a mut Session,
    pub(super) subscribers: &'a mut SubscriberTable,
    pub(super) backbone: &'a mut Backbone,
    pub(super) cx: &'a mut PollContext<'b>,
}

impl RequestHandler<'_, '_> {
    /// Carries out the requests that are next in order. A request that must wait is not
    /// acknowledged, so it is not lost. If a rate limit stops them, this returns when to go on.
    pub(super) fn serve(&mut self, arrived: Instant) -> Option<Instant> {
        let now = self.cx.now;
        while let Some(request) = self.session.peek_request()
            && !self.is_backed_up()
        {
            let allowance = self.allowance(request);
            if let Some((region, allowance)) = allowance
                && !self.session.publish_pace.is_ready(allowance, now)
            {
                self.note_slowed(region, allowance);
                return Some(now + RATE_LIMIT_RETRY);
            }
            let max_rate = self.cx.settings.max_rate;
            let Some((number, bytes)) = self.session.next_request(max_rate, now) else {
                self.cx.host.note(Event::OverRate, self.session.path.peer);
                return Some(now + RATE_LIMIT_RETRY);
            };
            if let Some((_, allowance)) = allowance {
                self.session.publish_pace.charge(allowance, now);
            }
            if let Err(why) = self.handle(&bytes, arrived) {
                self.cx.counters.add(why.into(), 1);
                self.session.downlink.reply(Reply::Refused(number, why));
            }
        }
        None
    }

    /// If the request is a player's event, its region and how fast such events may come.
    fn allowance(&self, request: &[u8]) -> Option<(Region, Allowance)> {
        if self.session.identity.is_server {
            return None;
        }
        let Ok(Request::Publish(GameEvent { region, .. })) = Request::parse(request) else {
            return None;
        };
        let settings = self.cx.settings;
        let allowance = match self.backbone.regions.rate_limit(region) {
            Some(rate) => Allowance::Limited(rate.max(settings.min_rate).min(settings.max_rate)),
            None => Allowance::Full(settings.max_rate),
        };
        Some((region, allowance))
    }

    fn note_slowed(&mut self, region: Region, allowance: Allowance) {
        match allowance {
            Allowance::Full(_) => self.cx.host.note(Event::OverRate, self.session.path.peer),
            Allowance::Limited(rate) if self.session.publish_pace.take_notice(self.cx.now) => {
                self.cx.counters.add(Counter::Slowed, 1);
                self.session.downlink.reply(Reply::Slowed(region, rate));
            }
            Allowance::Limited(_) => {}
        }
    }

    fn is_backed_up(&self) -> bool {
        self.session.downlink.waiting_replies() >= MAX_REPLIES
            || self.session.subscriptions.pending.len() >= MAX_PENDING_PUBLISHES
    }

    fn handle(&mut self, bytes: &[u8], arrived: Instant) -> Result<(), Refusal> {
        match Request::parse(bytes).map_err(|_| Refusal::BadHeader)? {
            Request::Publish(event) => {
                self.validate(&event)?;
                if self.subscription(event.region)?.live {
                    self.publish(&event, arrived);
                } else {
                    self.session.subscriptions.pending.push(PendingPublish {
                        region: event.region,
                        request: bytes.into(),
                    });
                }
            }
            Request::Subscribe(region, wants) => self.subscribe(region, wants)?,
            Request::Unsubscribe(region) => self.unsubscribe(region),
            Request::Arrived(number, time) => self.report_arrival(number, time),
        }
        Ok(())
    }

    /// Checks that this client may publish the event, and that its vector makes sense.
    fn validate(&self, event: &GameEvent) -> Result<(), Refusal> {
        if !self.session.credentials.may_write(event.region) {
            return Err(Refusal::Forbidden);
        }
        let sender = self.session.identity;
        let needs_server = event.entity.owner != sender.player || event.kind == Kind::Takeover;
        if needs_server && !sender.is_server {
            return Err(Refusal::NotYours);
        }
        let now = self.cx.time();
        let plausible = now - MAX_VECTOR_AGE..now + MAX_VECTOR_AGE;
        if let Some(vector) = event.vector
            && !(vector.is_finite() && plausible.contains(&vector.time))
        {
            return Err(Refusal::BadVector);
        }
        Ok(())
    }

    /// The client's subscription to `region`, unless it has asked to leave.
    fn subscription(&self, region: Region) -> Result<&Subscription, Refusal> {
        let subscription = self.session.subscriptions.by_region.get(&region);
        subscription
            .filter(|it| !it.leaving)
            .ok_or(Refusal::NotSubscribed)
    }

    /// Stamps an event with the time at which it was probably made.
    fn publish(&mut self, event: &GameEvent, arrived: Instant) {
        let session = &mut *self.session;
        let backdate = session.last_hop().mean().min(self.cx.settings.max_backdate);
        // One client's stamps always increase, even when the estimate of its last hop grows.
        let made = (self.cx.clock.time(arrived) - backdate).max(session.last_stamp.next());
        session.last_stamp = self
            .backbone
            .stamp(event, session.identity, made, arrived, self.cx);
        session.published += 1;
        self.cx.counters.add(Counter::Published, 1);
    }

    /// Tells the relay that stamped a vector when it reached this client.
    fn report_arrival(&mut self, number: u64, claimed: MeshTime) {
        let player = self.session.identity.player;
        let reports = &mut self.session.downlink.reports;
        if let Some((origin, feedback)) = reports.resolve(number, player, claimed, self.cx.time()) {
            let Backbone { regions, mesh, .. } = self.backbone;
            regions.send_feedback(origin, feedback, mesh, self.cx);
        }
    }

    fn subscribe(&mut self, region: Region, wants: Wants) -> Result<(), Refusal> {
        if !self.session.credentials.may_subscribe(region) {
            return Err(Refusal::Forbidden);
        }
        self.session.reads_runs |= wants.runs;
        let now = self.cx.now;
        let limit = match self.session.identity.is_server {
            true => MAX_SERVER_SUBSCRIPTIONS,
            false => self.cx.settings.max_subscriptions,
        };
        let subscriptions = &mut self.session.subscriptions;
        let is_full = subscriptions.by_region.len() >= limit.into()
            && !subscriptions.by_region.contains_key(&region);
        let rate = u32::from(limit) * SUBSCRIBE_RATE_FACTOR;
        if is_full || !subscriptions.rate_limit.take(1, rate, now) {
            return Err(Refusal::TooManySubscriptions);
        }
        let live = self
            .backbone
            .regions
            .join(region, &mut self.backbone.mesh, now)?;
        subscriptions.by_region.insert(
            region,
            Subscription {
                live,
                leaving: false,
                wants,
            },
        );
        let may_read = self.session.credentials.may_read(region);
        self.subscribers.add(region, self.index, may_read);
        self.raise_last_hop(region);
        if live {
            self.begin_subscription(region);
        }
        Ok(())
    }

    fn raise_last_hop(&mut self, region: Region) {
        let regions = &mut self.backbone.regions;
        let last_hop = self.session.last_hop().mean();
        regions.set_last_hop(region, regions.last_hop(region).max(last_hop));
    }

    /// Tells the client's regions at once if its last hop has grown, so that their watermarks leave
    /// room to back-date its events.
    pub(super) fn note_last_hop(&mut self) {
        let last_hop = self.session.last_hop().mean();
        if last_hop > self.session.noted_last_hop + LAST_HOP_STEP {
            self.session.noted_last_hop = last_hop;
            for region in Vec::from_iter(self.session.subscriptions.regions()) {
                self.raise_last_hop(region);
            }
        }
    }

    /// Confirms the subscription to a region that is live, and publishes what waited for it.
    pub(super) fn begin_subscription(&mut self, region: Region) {
        let subscriptions = &mut self.session.subscriptions;
        let Some(subscription) = subscriptions.by_region.get_mut(&region) else {
            return;
        };
        subscription.live = true;
        let state_follows = subscription.wants.state || subscription.wants.takeover;
        if state_follows {
            self.backbone.regions.want_state(region);
        }
        let pending = subscriptions.take_pending(region);
        let time = self.cx.time();
        self.session.downlink.reply(Reply::Subscribed {
            region,
            time,
            state_follows,
        });
        for publish in pending {
            if let Ok(Request::Publish(event)) = Request::parse(&publish.request) {
                self.publish(&event, self.cx.now);
            }
        }
        self.finish_leaving();
    }

    fn unsubscribe(&mut self, region: Region) {
        if let Some(subscription) = self.session.subscriptions.by_region.get_mut(&region) {
            subscription.leaving = true;
        }
        self.finish_leaving();
    }

    /// Ends the subscriptions that the client has left, once all its others have begun. A client
    /// that moves between regions thus sees no gap.
    fn finish_leaving(&mut self) {
        for region in self.session.subscriptions.take_left() {
            self.session.downlink.forget(region);
            self.subscribers
                .end(region, self.index, self.cx.time().next());
        }
    }
}
