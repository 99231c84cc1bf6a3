//! A game's end of a session with a relay.

mod clock;
mod handshake;
mod notice;
mod requests;
mod session;
mod subscriptions;

use std::collections::VecDeque;
use std::time::Duration;

use fairlag_core::internal::sooner;
use fairlag_core::{Instant, Seed};
use fairlag_tunnel::{Key, Keyring};

use self::handshake::{Credentials, Handshake};
pub use self::notice::{Notice, TokenRefusal};
pub use self::requests::ClientError;
use self::requests::RequestQueue;
use self::session::{FlowControl, Session};
use self::subscriptions::{Subscriptions, takeover};
use crate::access::{Admission, Down, Encryption, Frame, Records, Request, TokenWelcome, Wants};
use crate::event::{Entity, GameEvent, Kind, MAX_PAYLOAD, PlayerId, Region};
use crate::time::MeshTime;
use crate::token::Token;

/// This window is enough for 5,000 events a second at a round trip of 200 ms.
const DEFAULT_WINDOW: u16 = 1024;

/// How long to wait before trying a relay that has turned us away, so as not to add to its load.
const REFUSED_BACKOFF: Duration = Duration::from_secs(1);

/// A player's or a game server's connection to the mesh. It reconnects by itself.
///
/// It opens no socket and reads no clock. Hand each datagram from the relay to [`Self::receive`],
/// send what [`Self::transmit`] returns, and read the results with [`Self::next_notice`].
pub struct Client {
    credentials: Credentials,
    player: PlayerId,
    /// Whether the credentials are new, so that a handshake is needed even if the session is well.
    credentials_changed: bool,
    /// Each nonce is derived from this key and `nonces_used`.
    nonce_key: Key,
    nonces_used: u64,
    /// Whether a handshake has been refused or has failed, since `take_rejection` was last called.
    rejected: bool,
    /// A handshake can run beside a session that has fallen silent, in order to resume it.
    handshake: Option<Handshake>,
    session: Option<Session>,
    subscriptions: Subscriptions,
    requests: RequestQueue,
    notices: VecDeque<Notice>,
    flow: FlowControl,
    /// The buffer that `transmit` lends out.
    frame: Vec<u8>,
}

impl Client {
    /// A player for an open relay. `seed` is 32 random bytes; keep them to be the same player next
    /// time.
    pub fn new(seed: Seed) -> Self {
        Self::open(seed, None)
    }

    /// A game server for an open relay, with the keys of its `--server-key-file`.
    pub fn server(seed: Seed, keys: &Keyring) -> Self {
        Self::open(seed, Some(keys.preferred().clone()))
    }

    /// The player or game server that `token` names, for relays that have `--token-key-file`. The
    /// session is encrypted. Its keys depend on `seed`, which must be 32 random bytes that are new
    /// each time.
    pub fn with_token(token: Token, seed: Seed) -> Self {
        Self::with_credentials(Credentials::Token(token), seed)
    }

    fn open(seed: Seed, server_key: Option<Key>) -> Self {
        let secret = Key::new(seed).derive("fairlag 1 player", &[]).prefix();
        Self::with_credentials(Credentials::Open { secret, server_key }, seed)
    }

    fn with_credentials(credentials: Credentials, seed: Seed) -> Self {
        Self {
            player: credentials.player(),
            credentials,
            credentials_changed: false,
            nonce_key: Key::new(seed),
            nonces_used: 0,
            rejected: false,
            handshake: None,
            session: None,
            subscriptions: Subscriptions::default(),
            requests: RequestQueue::default(),
            notices: VecDeque::new(),
            flow: FlowControl {
                window: DEFAULT_WINDOW,
                pace: Duration::ZERO,
            },
            frame: Vec::new(),
        }
    }

    /// Replaces the token of a client that [`Self::with_token`] made. The session goes on without a
    /// gap, if the new token names the same player and allows the same reading of its regions.
    pub fn set_token(&mut self, token: Token) {
        self.player = token.player();
        self.credentials = Credentials::Token(token);
        self.credentials_changed = true;
        self.start_handshake(Instant::ZERO);
    }

    /// This client's entity of that number. Its `owner` is the client's id.
    pub fn entity(&self, number: u32) -> Entity {
        let owner = self.player;
        Entity { owner, number }
    }

    /// The mesh's time, once the relay has told it.
    pub fn time(&self, now: Instant) -> Option<MeshTime> {
        self.session.as_ref()?.mesh_time(now)
    }

    /// Limits how many events are in flight or unread. The rest wait at the relay, where obsolete
    /// ones can be dropped. A slow server near its relay does well with 1. Set it before
    /// connecting, since a window that has been offered cannot be taken back.
    pub fn set_window(&mut self, events: u16) {
        self.flow.window = events.max(1);
    }

    /// Asks the relay to leave at least `pace` between two events. Like a small window, this keeps
    /// the queue at the relay, but it works at any distance from the relay.
    pub fn set_pace(&mut self, pace: Duration) {
        self.flow.pace = pace;
    }

    /// Asks for a region's events. Returns the number by which a [`Notice::Refused`] would name
    /// this request.
    pub fn subscribe(&mut self, region: Region) -> Result<u64, ClientError> {
        self.request_subscription(region, false)
    }

    /// The same, and also asks for each entity's latest superseding event. Those come as
    /// [`Notice::State`], now and after each new session. A subscriber may ask again at any time.
    pub fn subscribe_with_state(&mut self, region: Region) -> Result<u64, ClientError> {
        self.request_subscription(region, true)
    }

    fn request_subscription(&mut self, region: Region, state: bool) -> Result<u64, ClientError> {
        let wants = Wants {
            state,
            gaps: true,
            takeover: false,
            runs: true,
        };
        let number = self.requests.push(Request::Subscribe(region, wants))?;
        self.subscriptions.add(region, number, state);
        Ok(number)
    }

    /// Leaves a region, once every earlier subscription has begun. To move with no gap, subscribe
    /// to the new region and then unsubscribe from the old.
    pub fn unsubscribe(&mut self, region: Region) -> Result<u64, ClientError> {
        let number = self.requests.push(Request::Unsubscribe(region))?;
        self.subscriptions.remove(region);
        Ok(number)
    }

    /// Sends an event to a region to which this client has subscribed.
    pub fn publish(&mut self, event: &GameEvent) -> Result<u64, ClientError> {
        if event.payload.len() > MAX_PAYLOAD {
            return Err(ClientError::TooLong);
        }
        let number = self.requests.push(Request::Publish(*event))?;
        if event.kind == Kind::Takeover {
            self.subscriptions.claim(event.region);
        }
        Ok(number)
    }

    /// Makes this server the one that gets a subscribed region's actions.
    pub fn take_over(&mut self, region: Region) -> Result<u64, ClientError> {
        self.publish(&takeover(region, self.entity(0)))
    }

    /// The next thing that the game should know. Reading an event makes room for another.
    pub fn next_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    /// Takes a datagram from the relay. Anything else is ignored.
    pub fn receive(&mut self, bytes: &[u8], arrived: Instant) {
        match Frame::parse(bytes) {
            Ok(Frame::Cookie { nonce, cookie }) => {
                if let Some(handshake) = &mut self.handshake {
                    handshake.take_cookie(nonce, cookie, arrived);
                }
            }
            Ok(Frame::Welcome { token, admission }) => self.take_welcome(token, admission, arrived),
            Ok(Frame::TokenWelcome(welcome)) => self.take_token_welcome(&welcome, arrived),
            Ok(Frame::Down(header, records)) if self.encryption().is_none() => {
                self.take_frame(&header, records, arrived)
            }
            Ok(Frame::Sealed { bytes, .. }) => {
                if let Some(Ok(opened)) = self.encryption().map(|it| it.open(bytes))
                    && let Ok(Frame::Down(header, records)) = Frame::parse(&opened)
                {
                    self.take_frame(&header, records, arrived);
                }
            }
            _ => {}
        }
    }

    fn encryption(&mut self) -> Option<&mut Encryption> {
        self.session.as_mut()?.encryption.as_mut()
    }

    fn take_welcome(&mut self, token: u64, admission: Admission, arrived: Instant) {
        if self.handshake.as_ref().and_then(Handshake::token) != Some(token) {
            return;
        }
        let has_token = matches!(self.credentials, Credentials::Token(_));
        let refusal = match admission {
            // Anyone on the path can send this, and it must not lead to a session in the clear.
            Admission::New | Admission::Resumed if has_token => return,
            Admission::New | Admission::Resumed => {
                return self.open_session(token, admission, None, arrived);
            }
            Admission::Full => Notice::Full,
            Admission::WrongKey if has_token => Notice::TokenRefused(TokenRefusal::UnknownKey),
            Admission::WrongKey => Notice::WrongKey,
            Admission::Expired => Notice::TokenRefused(TokenRefusal::Expired),
            Admission::Revoked => Notice::TokenRefused(TokenRefusal::Revoked),
        };
        self.back_off(refusal, arrived);
    }

    fn take_token_welcome(&mut self, welcome: &TokenWelcome, arrived: Instant) {
        if let Credentials::Token(token) = &self.credentials
            && let Some(handshake) = &self.handshake
            && handshake.token() == Some(welcome.token)
            && let Some(encryption) = welcome.client_end(&handshake.key_nonce, &token.secret)
        {
            self.open_session(welcome.token, welcome.admission, Some(encryption), arrived);
        }
    }

    fn open_session(
        &mut self,
        token: u64,
        admission: Admission,
        encryption: Option<Encryption>,
        arrived: Instant,
    ) {
        let Some(handshake) = self.handshake.take() else {
            return;
        };
        self.credentials_changed = false;
        let session = match (admission, &mut self.session) {
            (Admission::Resumed, Some(session)) => session,
            _ => self.begin_session(),
        };
        session.encryption = encryption;
        session.open(token, handshake.round_trip(arrived), arrived);
    }

    /// Tells the game why the relay has turned us away, and tries again later.
    fn back_off(&mut self, reason: Notice, now: Instant) {
        if self.notices.back() != Some(&reason) {
            self.notices.push_back(reason);
        }
        self.rejected = true;
        self.start_handshake(now + REFUSED_BACKOFF);
    }

    fn begin_session(&mut self) -> &mut Session {
        let mut in_doubt = 0;
        let mut renewals = Vec::new();
        // Before the first session, the requests to subscribe are all still in the queue.
        if let Some(old) = &self.session {
            in_doubt = old.unacknowledged();
            renewals = self.subscriptions.renew();
        }
        self.notices.push_back(Notice::Connected { in_doubt });
        self.session
            .insert(Session::new(renewals, self.requests.first_number()))
    }

    pub(crate) fn start_handshake(&mut self, start: Instant) {
        self.handshake = Some(Handshake::new(
            self.next_nonce(),
            self.random_bytes(),
            start,
        ));
    }

    fn random_bytes<const N: usize>(&mut self) -> [u8; N] {
        self.nonces_used += 1;
        let count = self.nonces_used.to_be_bytes();
        self.nonce_key.derive("nonce", &[&count]).prefix()
    }

    pub(crate) fn next_nonce(&mut self) -> u64 {
        u64::from_be_bytes(self.random_bytes())
    }

    /// Whether there is a session whose relay answers.
    pub(crate) fn is_connected(&self, now: Instant) -> bool {
        self.session
            .as_ref()
            .is_some_and(|it| !it.has_timed_out(now))
    }

    /// Whether a handshake has been refused or has failed since the last call.
    pub(crate) fn take_rejection(&mut self) -> bool {
        std::mem::take(&mut self.rejected)
    }

    fn take_frame(&mut self, header: &Down, records: Records, arrived: Instant) {
        let Some(session) = self
            .session
            .as_mut()
            .filter(|it| it.token() == header.token)
        else {
            return;
        };
        // The session is alive, so a handshake is needless. But one that has got as far as a Join
        // must go on, since the relay may already have moved the session to the new token.
        self.handshake
            .take_if(|it| it.token().is_none() && !self.credentials_changed);
        let mut ready = Vec::new();
        session.receive(header, records, arrived, &mut ready, &mut self.requests);
        let own = self.entity(0);
        for delivery in ready {
            self.subscriptions
                .take(delivery, own, &mut self.notices, &mut self.requests);
        }
    }

    /// The next datagram to send to the relay. Call it until there is none: after each
    /// `receive`, request or `next_notice`, and at the time of [`Self::next_transmit`].
    pub fn transmit(&mut self, now: Instant) -> Option<&[u8]> {
        let has_failed = self.handshake.as_ref().is_some_and(Handshake::has_failed);
        self.rejected |= has_failed;
        if has_failed || (self.handshake.is_none() && !self.is_connected(now)) {
            self.start_handshake(now);
        }
        let previous = self.session.as_ref().map(Session::token);
        if let Some(handshake) = &mut self.handshake
            && let Some(frame) = handshake.poll(&self.credentials, previous, now)
        {
            frame.emit(&mut self.frame);
            return Some(&self.frame);
        }
        let session = self.session.as_mut()?;
        session.take_requests(&mut self.requests, now);
        let written = session.transmit(self.flow, self.notices.len(), now, &mut self.frame);
        written.then_some(&self.frame)
    }

    /// When `transmit` will next have something, unless something happens before.
    pub fn next_transmit(&self) -> Instant {
        let handshake = self.handshake.as_ref().map(Handshake::next_send);
        let session = self.session.as_ref().and_then(Session::next_send);
        sooner(handshake, session).unwrap_or_default()
    }
}
