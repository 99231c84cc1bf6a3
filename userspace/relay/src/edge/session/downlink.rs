//! The flow of replies and events to one client, within the window and the pace that it has set.

use std::collections::VecDeque;
use std::time::Duration;

use fairlag_client::internal::{Outbox, Reply, Up};
use fairlag_client::{Kind, Region};
use fairlag_core::Instant;
use fairlag_core::internal::{RttEstimator, sooner};

use super::back_pressure::{BackPressure, Limit};
use super::read_meter::ReadMeter;
use super::reports::ArrivalReports;
use crate::context::PollContext;
use crate::counters::Counter;
use crate::edge::queue::{EventQueue, QueuedEvent, Timing, TooSlow};
use crate::region::Regions;
use crate::settings::{Dropping, RelaySettings};

/// The most messages in flight to a client, whatever window it offers. It bounds the memory of a
/// session, and still allows 20,000 events a second at a round trip of 200 ms.
const MAX_IN_FLIGHT: usize = 4096;

/// The slowest pace that a client may ask for. No game needs longer for one event.
const MAX_PACE: Duration = Duration::from_secs(1);

/// With local lag, an event leaves this much sooner than its last hop needs, since the timers at
/// both ends may be late.
const TIMER_MARGIN: Duration = Duration::from_millis(1);

/// It also leaves sooner by the time that the client needs for this many events, so that the client
/// can work off a burst before the events are due. Where the policy allows, that is at most one part
/// in so many of the threshold, so that events are still held for a client with a slow pace.
const BURST_MARGIN_EVENTS: u32 = 32;
const BURST_MARGIN_PARTS: u32 = 2;

/// If the relay wakes late, it makes up for this much of the pace. The client has been idle meanwhile.
const MAX_CATCH_UP: Duration = Duration::from_millis(20);

/// A client that has read nothing for this long has stopped, and is not merely slow.
const STOPPED_AFTER: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Downlink {
    /// The replies that wait for room in the window. They go before any event.
    replies: VecDeque<Reply>,
    pub(in crate::edge) queue: EventQueue,
    pub(crate) reports: ArrivalReports,
    pub(super) outbox: Outbox<Reply>,
    /// The client has room for messages with numbers below this.
    window_end: u64,
    /// When that last grew, which shows that the client reads.
    window_moved: Instant,
    /// The least time between two events.
    pace: Duration,
    paced_until: Instant,
    timing: Timing,
    meter: ReadMeter,
    back_pressure: BackPressure,
    pub(super) delivered: u64,
}

impl Downlink {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            paced_until: now,
            ..Self::default()
        }
    }

    /// Takes the acknowledgement, the window and the pace from a client's frame.
    pub(super) fn take_header(&mut self, header: &Up, now: Instant) {
        if self.outbox.acknowledge(header.ack) {
            let window_end = header.ack.next + u64::from(header.window);
            if window_end > self.window_end {
                self.window_end = window_end;
                self.window_moved = now;
            }
        }
        self.pace = header.pace.min(MAX_PACE);
    }

    /// Measures how the client keeps up, and returns a limit for its senders if one is due.
    pub(crate) fn measure(
        &mut self,
        header: &Up,
        round_trip: Duration,
        cx: &PollContext,
    ) -> Option<&Limit> {
        let waiting = || self.queue.count_due(self.timing, cx);
        let reading = self
            .meter
            .sample(header, self.outbox.next(), waiting, round_trip, cx.now)?;
        self.back_pressure.update(reading, cx.settings, cx.now)
    }

    pub(super) fn is_reading(&self, now: Instant) -> bool {
        now - self.window_moved < STOPPED_AFTER
    }

    /// Stops limiting the senders of a region that the client has left.
    pub(crate) fn forget(&mut self, region: Region) {
        self.back_pressure.forget(region);
    }

    pub(crate) fn push(&mut self, queued: QueuedEvent, cx: &mut PollContext) {
        self.back_pressure.note_queued(&queued.event);
        self.queue.push(queued, cx);
    }

    /// Tells the client that it may have missed events of `region`. One such reply waits at most.
    pub(crate) fn tell_of_gap(&mut self, region: Region, cx: &mut PollContext) {
        self.replies
            .retain(|reply| !matches!(reply, Reply::Gap(it, _) if *it == region));
        self.reply(Reply::Gap(region, cx.time()));
        cx.counters.add(Counter::Gaps, 1);
    }

    /// How many actions wait for the client or are not known to have reached it.
    pub(crate) fn undelivered_actions(&self) -> usize {
        let sent = self
            .outbox
            .unacknowledged()
            .filter_map(|reply| match reply {
                Reply::Event { event, .. } => Some(event),
                _ => None,
            });
        let events = sent.chain(self.queue.events());
        events.filter(|event| event.kind() == Kind::Action).count()
    }

    pub(crate) fn reply(&mut self, reply: Reply) {
        self.replies.push_back(reply);
    }

    pub(crate) fn waiting_replies(&self) -> usize {
        self.replies.len()
    }

    /// Works out when events are to leave, from the client's last hop and its pace.
    pub(super) fn set_timing(
        &mut self,
        last_hop: RttEstimator,
        delay_bound: Duration,
        settings: &RelaySettings,
    ) {
        let mut burst_margin = self.pace * BURST_MARGIN_EVENTS;
        // ILA drops the same events for all clients only while their queues move in step, and holds
        // of different lengths would undo that.
        let policy = self.queue.choose_policy(self.pace, settings);
        if matches!(policy, Dropping::Deadline | Dropping::Off) {
            burst_margin = burst_margin.min(settings.threshold / BURST_MARGIN_PARTS);
        }
        let lead_time = last_hop.longest() + TIMER_MARGIN + burst_margin;
        self.timing = Timing {
            lag: settings
                .local_lag
                .then(|| settings.threshold.saturating_sub(lead_time)),
            last_hop: last_hop.mean(),
            pace: self.pace,
            delay_bound,
        };
    }

    fn has_room(&self) -> bool {
        self.outbox.next() < self.window_end && self.outbox.len() < MAX_IN_FLIGHT
    }

    /// Moves replies and due events to the outbox, as far as the window and the pace allow. Returns
    /// when to go on.
    pub(super) fn release(
        &mut self,
        regions: &Regions,
        cx: &mut PollContext,
    ) -> Result<Option<Instant>, TooSlow> {
        let now = cx.now;
        let timing = self.timing;
        while self.has_room()
            && let Some(reply) = self.replies.pop_front()
        {
            self.outbox.push(reply, now);
        }
        let hold_due = self.queue.end_holds(now, now);
        while let Some(due) = self.queue.due(timing, cx)
            && due <= now
            && self.has_room()
            && self.paced_until <= now
        {
            if let Some(queued) = self.queue.pop(timing, regions, cx) {
                // The pace counts from when the event could have left, so that a timer that is a
                // little late does not slow it.
                let slot = self
                    .paced_until
                    .max(due)
                    .max(now - self.pace.max(MAX_CATCH_UP));
                self.paced_until = slot + self.pace;
                self.send(queued, cx);
            }
        }

        let first_due = self.queue.due(timing, cx);
        let blocked = first_due.is_some_and(|due| due <= now);
        self.queue.check_backlog(blocked, timing, regions, cx)?;
        let event_due = if blocked {
            // A full window needs no timer, since only a frame from the client can open it.
            self.has_room().then_some(self.paced_until)
        } else {
            first_due
        };
        Ok(sooner(hold_due, event_due))
    }

    /// Moves every event to the outbox, whatever the holds, the window and the pace.
    pub(crate) fn drain(&mut self, regions: &Regions, cx: &mut PollContext) {
        let timing = Timing::default();
        self.queue.end_holds(Instant::from_nanos(u64::MAX), cx.now);
        // A queue that is not blocked drops nothing as it empties. The relay is stopping, so it no
        // longer matters whether the client is too slow.
        let _ = self.queue.check_backlog(false, timing, regions, cx);
        while let Some(queued) = self.queue.pop(timing, regions, cx) {
            self.send(queued, cx);
        }
    }

    fn send(&mut self, queued: QueuedEvent, cx: &mut PollContext) {
        if queued.wants_report {
            self.reports.expect(self.outbox.next(), &queued, cx);
        }
        let reply = Reply::Event {
            event: queued.event,
            late: queued.late,
            report: queued.wants_report,
        };
        self.outbox.push(reply, cx.now);
        self.delivered += 1;
        cx.counters.add(Counter::Delivered, 1);
    }
}
