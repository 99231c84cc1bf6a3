//! One client's session: the frames to and from it, its requests, and the delay of its last hop.

mod back_pressure;
mod downlink;
mod publish_pace;
mod read_meter;
mod reports;

use std::time::Duration;

use fairlag_client::MeshTime;
use fairlag_client::internal::{
    ACK_DELAY, Cookie, Down, Encryption, Frame, Inbox, MAX_REQUESTS, Records, Request, RunCache, Up,
};
use fairlag_core::internal::{Bucket, RttEstimator, millis, sooner};
use fairlag_core::{Instant, Path};
use fairlag_tunnel::internal::{clock, since};

use self::downlink::Downlink;
pub(super) use self::publish_pace::Allowance;
use self::publish_pace::PublishPace;
use super::credentials::Credentials;
use super::queue::TooSlow;
use super::subscriptions::Subscriptions;
use crate::backbone::Identity;
use crate::context::PollContext;
use crate::region::Regions;
use crate::report::ClientReport;

/// The most bytes of a player's requests that wait behind a missing one. That is 200 ms of 2,000
/// requests a second, at 320 bytes each.
const MAX_EARLY_BYTES: usize = 128_000;

/// A client's frame is answered at once if we have sent nothing for this long. It is a little less
/// than the time between an idle client's heartbeats, so that each of them gets an answer.
const MAX_QUIET: Duration = Duration::from_millis(400);

/// No real path is this slow, so a longer round trip comes from an echo that is stale or made up.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(5);

pub(super) struct Session {
    /// The cookie of the latest handshake. Its token identifies the session.
    pub(super) cookie: Cookie,
    pub(super) path: Path,
    pub(super) identity: Identity,
    pub(super) credentials: Credentials,
    /// Only a session with a token has this.
    pub(super) encryption: Option<Box<Encryption>>,
    /// Our answer to the client's Join, in case that comes again.
    pub(super) welcome: Option<Frame<'static>>,
    pub(super) last_heard: Instant,
    /// Half the handshake's round trip. It stands in for `last_hop` until a frame has been timed.
    handshake_hop: Duration,
    last_hop: Option<RttEstimator>,
    /// The last hop that the client's regions know of.
    pub(super) noted_last_hop: Duration,
    inbox: Inbox<Vec<u8>>,
    inbox_bytes: usize,
    rate_limit: Bucket,
    pub(super) publish_pace: PublishPace,
    pub(super) subscriptions: Subscriptions,
    /// The time of the client's newest event.
    pub(super) last_stamp: MeshTime,
    pub(super) published: u64,
    pub(super) downlink: Downlink,
    /// Whether the client reads records that hold several events.
    pub(super) reads_runs: bool,
    /// When a frame must leave even if it has no messages, to acknowledge the client's.
    ack_due: Option<Instant>,
    last_sent: Instant,
}

impl Session {
    pub(super) fn new(cookie: Cookie, credentials: Credentials, path: Path, now: Instant) -> Self {
        let round_trip = now - Instant::from_nanos(cookie.issued);
        Self {
            cookie,
            path,
            identity: credentials.identity(),
            credentials,
            encryption: None,
            welcome: None,
            last_heard: now,
            handshake_hop: round_trip / 2,
            last_hop: None,
            noted_last_hop: Duration::ZERO,
            inbox: Inbox::default(),
            inbox_bytes: 0,
            rate_limit: Bucket::default(),
            publish_pace: PublishPace::default(),
            subscriptions: Subscriptions::default(),
            last_stamp: MeshTime::ZERO,
            published: 0,
            downlink: Downlink::new(now),
            reads_runs: false,
            ack_due: None,
            last_sent: Instant::ZERO,
        }
    }

    /// Whether a client with these credentials may go on with this session. It must be the same
    /// client, and be allowed just the events that the session gets.
    pub(super) fn may_resume(&self, credentials: &Credentials) -> bool {
        let is_same_kind = credentials.ticket().is_some() == self.credentials.ticket().is_some();
        let allows_the_same = |region| {
            credentials.may_subscribe(region)
                && credentials.may_read(region) == self.credentials.may_read(region)
        };
        is_same_kind
            && credentials.identity() == self.identity
            && self.subscriptions.regions().all(allows_the_same)
    }

    /// Goes on under a new cookie, and perhaps at a new address.
    pub(super) fn resume(
        &mut self,
        cookie: Cookie,
        credentials: Credentials,
        path: Path,
        now: Instant,
    ) {
        self.cookie = cookie;
        self.credentials = credentials;
        self.path = path;
        self.last_heard = now;
    }

    /// The one-way delay to the client. It is measured from the client's echoes, so a client that
    /// holds them back can make it seem longer.
    pub(super) fn last_hop(&self) -> RttEstimator {
        self.last_hop
            .unwrap_or(RttEstimator::new(self.handshake_hop))
    }

    /// Takes a frame from the client, and stores its requests in the inbox.
    pub(super) fn receive(&mut self, header: &Up, records: Records, arrived: Instant) {
        self.last_heard = arrived;
        self.downlink.take_header(header, arrived);
        let round_trip = since(header.echo, arrived);
        if header.echo != 0 && round_trip < MAX_ROUND_TRIP {
            self.last_hop.get_or_insert_default().sample(round_trip / 2);
        }
        if arrived - self.last_sent > MAX_QUIET {
            self.ack_by(arrived);
        }
        for (number, request) in records {
            let is_early = number > self.inbox.ack().next;
            // A gap is reported at once, so that the client resends sooner.
            let shows_gap = is_early && self.peek_request().is_none();
            self.ack_by(if shows_gap {
                arrived
            } else {
                arrived + ACK_DELAY
            });
            let fits = !is_early || self.identity.is_server || self.inbox_bytes < MAX_EARLY_BYTES;
            if fits && self.inbox.wants(number, MAX_REQUESTS as u64) {
                self.inbox_bytes += request.len();
                self.inbox.insert(number, request.to_vec());
            }
        }
    }

    /// The next request in order, if it has arrived.
    pub(super) fn peek_request(&self) -> Option<&[u8]> {
        self.inbox.peek().map(Vec::as_slice)
    }

    /// Takes the next request and its number, unless the client is over `max_rate`. A report that
    /// we asked for does not count, or other players' vectors could use up this player's rate.
    pub(super) fn next_request(&mut self, max_rate: u32, now: Instant) -> Option<(u64, Vec<u8>)> {
        let next = self.inbox.peek()?;
        let reports = &mut self.downlink.reports;
        if reports.owed > 0 && matches!(Request::parse(next), Ok(Request::Arrived(..))) {
            reports.owed -= 1;
        } else if !self.identity.is_server && !self.rate_limit.take(1, max_rate, now) {
            return None;
        }
        self.inbox_bytes -= next.len();
        self.ack_by(now + ACK_DELAY);
        self.inbox.pop()
    }

    fn ack_by(&mut self, time: Instant) {
        self.ack_due = sooner(self.ack_due, Some(time));
    }

    /// Makes the events that are due ready for `transmit`, and returns when to go on.
    pub(super) fn release_events(
        &mut self,
        delay_bound: Duration,
        regions: &Regions,
        cx: &mut PollContext,
    ) -> Result<Option<Instant>, TooSlow> {
        self.downlink
            .set_timing(self.last_hop(), delay_bound, cx.settings);
        self.downlink.release(regions, cx)
    }

    /// Gives up the waiting events of the region that has the most, so that a client which is too
    /// slow for that one keeps its others. Returns false if the session must end instead, because
    /// the client has stopped reading or cannot be told of the gap.
    pub(super) fn shed_busiest_region(&mut self, cx: &mut PollContext) -> bool {
        let Some(region) = self.downlink.queue.busiest_region() else {
            return false;
        };
        let subscription = self.subscriptions.by_region.get(&region);
        let may_shed =
            self.downlink.is_reading(cx.now) && subscription.is_some_and(|it| it.wants.gaps);
        if may_shed {
            self.downlink.queue.shed(region, cx);
            self.downlink.tell_of_gap(region, cx);
        }
        may_shed
    }

    /// Sends the frames that are due, and returns when to be called next. `frame` is a buffer.
    pub(super) fn transmit(
        &mut self,
        frame: &mut Vec<u8>,
        runs: &mut RunCache,
        cx: &mut PollContext,
    ) -> Option<Instant> {
        let now = cx.now;
        let last_hop = self.last_hop();
        let lag = match cx.settings.local_lag {
            true => cx.settings.threshold,
            false => Duration::ZERO,
        };
        let outbox = &mut self.downlink.outbox;
        let resend_due = outbox.retry(last_hop.longest() * 2, now);
        while outbox.has_due() || self.ack_due.is_some_and(|due| due <= now) {
            let header = Down {
                token: self.cookie.token,
                ack: self.inbox.ack(),
                clock: clock(now),
                time: cx.time(),
                last_hop: last_hop.mean(),
                lag,
            };
            Frame::Down(header, Records::default()).emit(frame);
            let limit = Encryption::frame_limit(self.encryption.as_deref());
            match self.reads_runs {
                true => outbox.fill_with(runs, frame, limit),
                false => outbox.fill(frame, limit),
            }
            if let Some(encryption) = &mut self.encryption {
                encryption.seal(frame);
            }
            cx.host.send(&self.path, frame);
            self.ack_due = None;
            self.last_sent = now;
        }
        sooner(resend_due, self.ack_due)
    }

    pub(super) fn report(&self) -> ClientReport {
        let ticket = self.credentials.ticket();
        ClientReport {
            player: self.identity.player.to_string(),
            name: ticket.map(|it| it.grant.player.clone()),
            token_id: ticket.map(|it| it.id.to_string()),
            address: self.path.peer,
            server: self.identity.is_server,
            last_hop_ms: millis(self.last_hop().mean()),
            regions: self.subscriptions.regions().map(|it| it.0).collect(),
            published: self.published,
            delivered: self.downlink.delivered,
            queued: self.downlink.queue.len(),
            dropped: self.downlink.queue.drops,
        }
    }
}
