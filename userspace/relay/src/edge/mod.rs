//! The side of a relay that faces its clients.
//!
//! A client's frame is matched to its session in the `session_table`, and the `request_handler`
//! carries out those of its requests that the client's `credentials` allow. In the other direction,
//! each event of a region goes into the `queue` of every client in its `subscriptions`, from which
//! the client's `session` sends it.

mod credentials;
mod queue;
mod request_handler;
mod session;
mod session_table;
mod subscriptions;

use std::time::Duration;

use fairlag_client::internal::{ClockOffset, Frame, Records, Reply, RunCache, Up};
use fairlag_client::{Kind, Region};
use fairlag_core::internal::sooner;
use fairlag_core::{Datagram, Event, Instant};
use fairlag_tunnel::Key;

use self::queue::{QueuedEvent, TooSlow};
use self::request_handler::RequestHandler;
use self::session_table::SessionTable;
use self::subscriptions::SubscriberTable;
use crate::backbone::Backbone;
use crate::context::PollContext;
use crate::counters::Counter;
use crate::region::{ReadyEvent, Regions};
use crate::report::ClientReport;
use crate::wake_queue::WakeQueue;

pub(crate) struct Edge {
    table: SessionTable,
    subscribers: SubscriberTable,
    /// The sessions that need a poll, by their index in the table.
    wakeups: WakeQueue,
    /// A buffer for outgoing frames.
    frame: Vec<u8>,
    /// The runs that this poll has encoded.
    runs: RunCache,
    /// Whether the settings have changed since the last call of `expire`.
    pub(crate) settings_changed: bool,
}

impl Edge {
    pub(crate) fn new(cookie_key: Key, wall_clock: ClockOffset) -> Self {
        Self {
            table: SessionTable::new(cookie_key, wall_clock),
            subscribers: SubscriberTable::default(),
            wakeups: WakeQueue::default(),
            frame: Vec::new(),
            runs: RunCache::default(),
            settings_changed: false,
        }
    }

    pub(crate) fn set_wall_clock(&mut self, wall_clock: ClockOffset) {
        self.table.wall_clock = wall_clock;
    }

    /// The number of clients.
    pub(crate) fn len(&self) -> usize {
        self.table.sessions.len()
    }

    /// Whether there is nothing left that could expire.
    pub(crate) fn is_idle(&self) -> bool {
        self.table.sessions.is_empty() && self.subscribers.is_empty()
    }

    pub(crate) fn longest_last_hop(&self) -> Duration {
        let sessions = self.table.sessions.iter();
        let last_hops = sessions.map(|(_, session)| session.last_hop().mean());
        last_hops.max().unwrap_or_default()
    }

    /// Tells each region the longest last hop among its own subscribers, so that a distant player
    /// affects no other region.
    pub(crate) fn update_last_hops(&mut self, regions: &mut Regions) {
        for (_, session) in &mut self.table.sessions {
            session.noted_last_hop = session.last_hop().mean();
        }
        for region in self.subscribers.regions() {
            let sessions = self.subscribers.current(region);
            let longest = sessions
                .map(|it| self.table.sessions[it].noted_last_hop)
                .max();
            regions.set_last_hop(region, longest.unwrap_or_default());
        }
    }

    pub(crate) fn clients(&self) -> Vec<ClientReport> {
        let sessions = self.table.sessions.iter();
        sessions.map(|(_, session)| session.report()).collect()
    }

    fn handler<'a, 'b>(
        &'a mut self,
        index: usize,
        backbone: &'a mut Backbone,
        cx: &'a mut PollContext<'b>,
    ) -> RequestHandler<'a, 'b> {
        RequestHandler {
            index,
            session: &mut self.table.sessions[index],
            subscribers: &mut self.subscribers,
            backbone,
            cx,
        }
    }

    /// Takes a datagram from a client. The error says why it was ignored.
    pub(crate) fn receive(
        &mut self,
        datagram: &Datagram,
        backbone: &mut Backbone,
        cx: &mut PollContext,
    ) -> Result<(), Event> {
        let peer = datagram.path.peer;
        let answer = match Frame::parse(datagram.bytes)? {
            Frame::Hello { .. } if !backbone.mesh.is_ready(cx.now) => return Ok(()),
            Frame::Hello { nonce } => Frame::Cookie {
                nonce,
                cookie: self.table.cookie(peer, cx.now),
            },
            Frame::Join(join) => self.table.join(join, datagram, cx)?,
            Frame::TokenJoin(join) => self.table.join_with_token(&join, datagram, cx)?,
            Frame::Up(header, records) => {
                let index = self.table.find(header.token, peer)?;
                if self.table.sessions[index].encryption.is_some() {
                    return Err(Event::Forged);
                }
                self.take_frame(index, &header, records, datagram.arrived, backbone, cx);
                return Ok(());
            }
            Frame::Sealed { token, bytes } => {
                let index = self.table.find(token, peer)?;
                let encryption = self.table.sessions[index].encryption.as_mut();
                let opened = encryption.ok_or(Event::Malformed)?.open(bytes)?;
                let Frame::Up(header, records) = Frame::parse(&opened)? else {
                    return Err(Event::Malformed);
                };
                self.take_frame(index, &header, records, datagram.arrived, backbone, cx);
                return Ok(());
            }
            _ => return Err(Event::Malformed),
        };
        answer.emit(&mut self.frame);
        cx.host.send(&datagram.path, &self.frame);
        let replaced = std::mem::take(&mut self.table.replaced);
        if !replaced.is_empty() {
            self.end_sessions(&replaced, backbone, cx);
        }
        Ok(())
    }

    fn take_frame(
        &mut self,
        index: usize,
        header: &Up,
        records: Records,
        arrived: Instant,
        backbone: &mut Backbone,
        cx: &mut PollContext,
    ) {
        let session = &mut self.table.sessions[index];
        session.receive(header, records, arrived);
        let round_trip = session.last_hop().longest() * 2;
        if let Some(limit) = session.downlink.measure(header, round_trip, cx) {
            for region in &limit.regions {
                backbone
                    .regions
                    .limit_rate(*region, index, limit.rate as u32, cx.now);
            }
        }
        self.wakeups.wake(index);
        let mut handler = self.handler(index, backbone, cx);
        handler.note_last_hop();
        handler.serve(arrived);
    }

    /// Begins the subscriptions that waited for `region` to go live.
    pub(crate) fn begin_subscriptions(
        &mut self,
        region: Region,
        backbone: &mut Backbone,
        cx: &mut PollContext,
    ) {
        for index in Vec::from_iter(self.subscribers.current(region)) {
            self.wakeups.wake(index);
            self.handler(index, backbone, cx).begin_subscription(region);
        }
    }

    /// Sends the region's states to the subscribers that wait for them.
    pub(crate) fn send_state(&mut self, region: Region, complete: bool, regions: &Regions) {
        for index in self.subscribers.current(region) {
            let session = &mut self.table.sessions[index];
            let Some(subscription) = session.subscriptions.by_region.get_mut(&region) else {
                continue;
            };
            let wants_state = std::mem::take(&mut subscription.wants.state);
            let wants_takeover = std::mem::take(&mut subscription.wants.takeover);
            if !wants_state && !wants_takeover {
                continue;
            }
            if session.credentials.may_read(region) {
                let takeover = regions.latest_takeover(region).filter(|_| wants_takeover);
                let states = regions.states(region).take_while(|_| wants_state);
                for event in takeover.into_iter().chain(states) {
                    session.downlink.reply(Reply::State(event.clone()));
                }
            }
            session.downlink.reply(Reply::StateEnd { region, complete });
            self.wakeups.wake(index);
        }
    }

    /// Tells the region's subscribers that events may have been lost to them.
    pub(crate) fn tell_of_gap(&mut self, region: Region, cx: &mut PollContext) {
        for index in self.subscribers.current(region) {
            let session = &mut self.table.sessions[index];
            let subscription = session.subscriptions.by_region.get(&region);
            if subscription.is_some_and(|it| it.live) && session.credentials.may_read(region) {
                session.downlink.tell_of_gap(region, cx);
                self.wakeups.wake(index);
            }
        }
    }

    /// Queues an event for each client that is to have it, and returns whether there is any.
    pub(crate) fn fan_out(&mut self, ready: &ReadyEvent, cx: &mut PollContext) -> bool {
        let event = &ready.event;
        let Some(subscribers) = self.subscribers.get_mut(event.region()) else {
            return false;
        };
        if event.kind() == Kind::Takeover {
            subscribers.note_takeover(event);
        }
        let mut is_delivered = false;
        for index in subscribers.at(event.time()) {
            let session = &mut self.table.sessions[index];
            if event.kind() == Kind::Action && !subscribers.is_served_by(session.identity) {
                continue;
            }
            let queued = QueuedEvent::new(ready, session.identity.player);
            session.downlink.push(queued, cx);
            self.wakeups.wake(index);
            is_delivered = true;
        }
        is_delivered
    }

    /// Serves the sessions that need it, and returns when to be called next. ILA adds a region's
    /// longest last hop to the age of its events, up to `delay_bound`.
    pub(crate) fn poll(
        &mut self,
        delay_bound: Duration,
        backbone: &mut Backbone,
        cx: &mut PollContext,
    ) -> Option<Instant> {
        let now = cx.now;
        let mut lagging_regions = Vec::new();
        let mut too_slow = Vec::new();
        self.wakeups.wake_expired(now);
        while let Some(index) = self.wakeups.pop() {
            if !self.table.sessions.contains(index) {
                continue;
            }
            let requests_due = self.handler(index, backbone, cx).serve(now);
            let session = &mut self.table.sessions[index];
            match session.release_events(delay_bound, &backbone.regions, cx) {
                Ok(events_due) => {
                    let frame_due = session.transmit(&mut self.frame, &mut self.runs, cx);
                    if let Some(due) = sooner(sooner(requests_due, events_due), frame_due) {
                        self.wakeups.wake_at(index, due);
                    }
                }
                Err(TooSlow) if session.shed_busiest_region(cx) => self.wakeups.wake(index),
                Err(TooSlow) => {
                    cx.counters.add(Counter::TooSlow, 1);
                    too_slow.push(index);
                }
            }
            if session.downlink.queue.backlog(now).is_some() {
                lagging_regions.extend(session.subscriptions.regions());
            }
        }
        self.runs.clear();
        for region in lagging_regions {
            let backlog = || self.least_backlog(region, now);
            backbone
                .regions
                .report_lag(region, backlog, &mut backbone.mesh, cx);
        }
        if !too_slow.is_empty() {
            self.end_sessions(&too_slow, backbone, cx);
        }
        self.wakeups.next_due()
    }

    /// The shortest backlog among the subscribers of `region`, or `None` if any of them keeps up.
    fn least_backlog(&self, region: Region, now: Instant) -> Option<Duration> {
        let backlog = |index: usize| self.table.sessions[index].downlink.queue.backlog(now);
        // `None` is less than any backlog.
        self.subscribers.current(region).map(backlog).min()?
    }

    /// Ends the sessions that have fallen silent or are no longer admitted, and leaves the regions
    /// that nobody wants.
    pub(crate) fn expire(&mut self, backbone: &mut Backbone, cx: &mut PollContext) {
        let ended = self
            .table
            .ended(std::mem::take(&mut self.settings_changed), cx);
        self.end_sessions(&ended, backbone, cx);
    }

    fn end_sessions(&mut self, sessions: &[usize], backbone: &mut Backbone, cx: &mut PollContext) {
        for &index in sessions {
            let session = self.table.remove(index);
            cx.counters
                .add(Counter::NoServer, session.downlink.undelivered_actions());
        }
        let has_ended = |index| !self.table.sessions.contains(index);
        for region in self.subscribers.expire(has_ended, cx.time(), cx.now) {
            backbone.regions.leave(region, &mut backbone.mesh);
        }
    }

    /// Sends every client all that waits for it, as the relay stops.
    pub(crate) fn drain(&mut self, backbone: &Backbone, cx: &mut PollContext) {
        for (_, session) in &mut self.table.sessions {
            session.downlink.drain(&backbone.regions, cx);
            session.transmit(&mut self.frame, &mut self.runs, cx);
        }
    }
}
