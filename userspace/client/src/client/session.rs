//! The client's side of a session: it sends requests reliably, puts the relay's replies in
//! order, and decides when the next frame is due.

use std::time::Duration;

use fairlag_core::Instant;
use fairlag_core::internal::sooner;

use super::clock::ClockFilter;
use super::requests::RequestQueue;
use crate::access::{
    ACK_DELAY, Down, Encryption, Frame, Inbox, MAX_REQUESTS, Outbox, Records, Reply, Request, Up,
};
use crate::time::MeshTime;

/// An idle session sends a frame this often. That keeps a NAT's mapping open, and the relay's
/// answers keep our clock right.
const HEARTBEAT: Duration = Duration::from_millis(500);

/// Once a heartbeat has gone unanswered, frames go this often. Several then fit before
/// [`MAX_SILENCE`], so that mere loss seldom looks like a dead relay.
const PROBE_INTERVAL: Duration = Duration::from_millis(125);

/// A frame that the relay may be waiting for is repeated after this time, in case it was lost.
const REPEAT_DELAY: Duration = ACK_DELAY.saturating_mul(2);

/// After this much silence beyond the round trip, over two heartbeats, we assume that the relay has
/// restarted or that our address has changed.
const MAX_SILENCE: Duration = Duration::from_millis(1200);

/// The round trip is taken as this many halves of the last hop: there and back, and a quarter more
/// for jitter.
const HALF_HOPS_PER_ROUND_TRIP: u32 = 5;

/// The window is announced at once when it has opened by one part in this many. Announcing every
/// step would cost a frame for each event.
const WINDOW_UPDATE_PARTS: u16 = 4;

/// The limits that the game sets on how fast events come.
#[derive(Clone, Copy)]
pub(super) struct FlowControl {
    /// The most events that are in flight or unread.
    pub(super) window: u16,
    /// The least time between two events.
    pub(super) pace: Duration,
}

/// A subscription from an earlier session, which this one must make again.
pub(super) struct Renewal {
    pub(super) request: Vec<u8>,
    /// The number by which the game knows the original request.
    pub(super) game_number: u64,
}

/// A reply whose turn has come. A refusal has the game's number for its request.
pub(super) struct Delivery {
    pub(super) reply: Reply,
    /// If it is an event, when that is to be shown.
    pub(super) due: Instant,
}

/// The `clock` field of a frame from the relay, which we echo.
#[derive(Clone, Copy)]
struct RelayClock {
    micros: u32,
    arrived: Instant,
}

#[derive(Default)]
pub(super) struct Session {
    token: u64,
    /// Only a session with a token has this.
    pub(super) encryption: Option<Encryption>,
    outbox: Outbox<Vec<u8>>,
    /// A message that was passed on early, or cannot be read, leaves `None` in its place.
    inbox: Inbox<Option<Delivery>>,
    /// A buffer for the replies of one record.
    replies: Vec<Reply>,
    /// These are sent as the session's first requests.
    renewals: Vec<Renewal>,
    /// The game's number for the first request after the renewals.
    first_game_number: u64,
    round_trip: Duration,
    mesh_clock: ClockFilter,
    relay_clock: Option<RelayClock>,
    /// When we sent the first frame since we last heard from the relay.
    unanswered_since: Option<Instant>,
    frame_due: Instant,
    resend_due: Option<Instant>,
    /// Whether to repeat the next frame soon, because the relay may be waiting for it.
    repeat_next_frame: bool,
    /// The relay has been told that it may send messages with numbers below this.
    window_end: u64,
}

impl Session {
    pub(super) fn new(renewals: Vec<Renewal>, first_game_number: u64) -> Self {
        Self {
            renewals,
            first_game_number,
            ..Self::default()
        }
    }

    /// Starts or resumes the session after a handshake.
    pub(super) fn open(&mut self, token: u64, round_trip: Duration, now: Instant) {
        self.token = token;
        self.round_trip = round_trip;
        self.frame_due = now;
        self.repeat_next_frame = true;
        self.unanswered_since = None;
    }

    pub(super) fn token(&self) -> u64 {
        self.token
    }

    pub(super) fn mesh_time(&self, now: Instant) -> Option<MeshTime> {
        self.mesh_clock.offset().map(|offset| offset.time(now))
    }

    /// How many requests are in flight.
    pub(super) fn unacknowledged(&self) -> usize {
        self.outbox.len()
    }

    /// Whether the relay has been silent for so long that a new handshake is needed.
    pub(super) fn has_timed_out(&self, now: Instant) -> bool {
        self.silence(now) > self.timeout()
    }

    fn silence(&self, now: Instant) -> Duration {
        now - self.unanswered_since.unwrap_or(now)
    }

    fn timeout(&self) -> Duration {
        MAX_SILENCE + self.round_trip
    }

    /// Takes a frame from the relay. It adds to `ready` the replies whose turn has come, and to
    /// `requests` the arrival reports that the relay asks for.
    pub(super) fn receive(
        &mut self,
        header: &Down,
        records: Records,
        arrived: Instant,
        ready: &mut Vec<Delivery>,
        requests: &mut RequestQueue,
    ) {
        self.outbox.acknowledge(header.ack);
        self.unanswered_since = None;
        self.round_trip = header.last_hop * HALF_HOPS_PER_ROUND_TRIP / 2;
        self.relay_clock = Some(RelayClock {
            micros: header.clock,
            arrived,
        });
        let clock = self
            .mesh_clock
            .sample(header.time + header.last_hop, arrived);

        let mut replies = std::mem::take(&mut self.replies);
        for (first, record) in records {
            self.frame_due = self.frame_due.min(arrived + ACK_DELAY);
            // One that cannot be read may be of a later version, so it is acknowledged and ignored.
            let unreadable = Reply::parse_record(record, &mut replies)
                .err()
                .map(|_| None);
            let messages = replies.drain(..).map(Some).chain(unreadable);
            for (number, reply) in (first..=u64::MAX).zip(messages) {
                if !self.inbox.wants(number, u16::MAX.into()) {
                    continue;
                }
                let delivery = reply.map(|mut reply| {
                    let mut due = arrived;
                    match &mut reply {
                        Reply::Refused(request, _) => *request = self.game_number(*request),
                        Reply::Event { event, report, .. } => {
                            // The relay can do without a report, so none may hold up the game's
                            // requests.
                            if *report && self.outbox.len() + requests.len() < MAX_REQUESTS {
                                requests.push_own(Request::Arrived(number, clock.time(arrived)));
                            }
                            due = clock.instant(event.time() + header.lag);
                        }
                        _ => {}
                    }
                    Delivery { reply, due }
                });
                self.deliver_in_order(number, delivery, ready);
                // A gap is reported at once, so that the relay resends sooner.
                if self.inbox.next() <= number {
                    self.frame_due = arrived;
                }
            }
        }
        self.replies = replies;
    }

    /// Passes replies on in the order of their numbers. Only an event that is not correlated need
    /// not wait for a gap to be filled.
    fn deliver_in_order(
        &mut self,
        number: u64,
        mut delivery: Option<Delivery>,
        ready: &mut Vec<Delivery>,
    ) {
        ready.extend(delivery.take_if(
            |it| matches!(&it.reply, Reply::Event { event, .. } if !event.kind().is_correlated()),
        ));
        if self.inbox.skip(number) {
            ready.extend(delivery);
        } else {
            self.inbox.insert(number, delivery);
        }
        while let Some((_, delivery)) = self.inbox.pop() {
            ready.extend(delivery);
        }
    }

    /// The game's number for the request that has `number` in this session.
    fn game_number(&self, number: u64) -> u64 {
        match number.checked_sub(self.renewals.len() as u64) {
            Some(after_renewals) => self.first_game_number.wrapping_add(after_renewals),
            None => self.renewals[number as usize].game_number,
        }
    }

    /// Moves requests to the outbox while it has room, the renewals first. While the relay seems to
    /// be gone they stay queued, since the next session could not tell whether they had arrived.
    pub(super) fn take_requests(&mut self, requests: &mut RequestQueue, now: Instant) {
        while self.silence(now) < self.timeout()
            && self.outbox.len() < MAX_REQUESTS
            && let Some(request) = self.next_renewal().or_else(|| requests.pop())
        {
            self.outbox.push(request, now);
        }
    }

    fn next_renewal(&self) -> Option<Vec<u8>> {
        let index = usize::try_from(self.outbox.next()).ok()?;
        Some(self.renewals.get(index)?.request.clone())
    }

    /// Writes a frame and returns true, if one is due. `unread` is the number of notices that the
    /// game has yet to read, which take up room in the window.
    pub(super) fn transmit(
        &mut self,
        flow: FlowControl,
        unread: usize,
        now: Instant,
        frame: &mut Vec<u8>,
    ) -> bool {
        self.resend_due = self.outbox.retry(self.round_trip, now);
        let ack = self.inbox.ack();
        let window = flow
            .window
            .saturating_sub(unread.try_into().unwrap_or(u16::MAX));
        let window_end = ack.next + u64::from(window);
        let update_step = u64::from(flow.window.div_ceil(WINDOW_UPDATE_PARTS));
        let window_opened = window_end.saturating_sub(self.window_end) >= update_step;
        if !window_opened && !self.outbox.has_due() && now < self.frame_due {
            return false;
        }

        let header = Up {
            token: self.token,
            ack,
            echo: self.echo(now),
            window,
            pace: flow.pace,
        };
        Frame::Up(header, Records::default()).emit(frame);
        self.outbox
            .fill(frame, Encryption::frame_limit(self.encryption.as_ref()));
        if let Some(encryption) = &mut self.encryption {
            encryption.seal(frame);
        }

        self.window_end = self.window_end.max(window_end);
        self.unanswered_since.get_or_insert(now);
        let pause = if std::mem::take(&mut self.repeat_next_frame) || window_opened {
            REPEAT_DELAY
        } else if self.silence(now) < HEARTBEAT + self.round_trip {
            HEARTBEAT
        } else {
            PROBE_INTERVAL
        };
        self.frame_due = now + pause;
        true
    }

    fn echo(&self, now: Instant) -> u32 {
        self.relay_clock.map_or(0, |clock| {
            let held = (now - clock.arrived).as_micros() as u32;
            clock.micros.wrapping_add(held)
        })
    }

    pub(super) fn next_send(&self) -> Option<Instant> {
        sooner(Some(self.frame_due), self.resend_due)
    }
}
