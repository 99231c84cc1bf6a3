//! The clients' sessions, and the handshake that admits a client.
//!
//! As with TCP's SYN cookies, a Hello leaves no state. A session needs a cookie, which only a host
//! that receives at the client's address can have. No token is decrypted before that is checked.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

use fairlag_client::internal::{
    Admission, ClockOffset, Cookie, Frame, Join, Put, Ticket, TokenJoin, TokenWelcome,
};
use fairlag_client::{MeshTime, TokenId};
use fairlag_core::internal::Census;
use fairlag_core::{Datagram, Event, Instant};
use fairlag_tunnel::Key;
use slab::Slab;

use super::credentials::{Credentials, Denial};
use super::session::Session;
use crate::backbone::Identity;
use crate::context::PollContext;
use crate::settings::RelaySettings;

/// A cookie lasts long enough for a client to send its Join several times over a long path.
const COOKIE_LIFETIME: Duration = Duration::from_secs(10);

/// The most game servers at once. They have the key, so this only bounds memory. They do not count
/// as players, so that a full relay still admits them.
const MAX_SERVERS: usize = 1024;

/// Later clocks are read as this, about the year 9999, which every system's time can hold.
const LATEST_WALL_TIME: Duration = Duration::from_secs(253_000_000_000);

fn plain_welcome(cookie: Cookie, admission: Admission) -> Frame<'static> {
    let token = cookie.token;
    Frame::Welcome { token, admission }
}

pub(super) struct SessionTable {
    cookie_key: Key,
    /// This machine's clock, by which tokens expire. The mesh's would let one relay with a wrong
    /// clock end every session.
    pub(super) wall_clock: ClockOffset,
    pub(super) sessions: Slab<Session>,
    by_token: HashMap<u64, usize>,
    /// A token has one session at a relay, so that its holder cannot fill the relay.
    by_ticket: HashMap<TokenId, usize>,
    /// The sessions that a later one with the same token has replaced, which must be ended.
    pub(super) replaced: Vec<usize>,
    /// How many nonces have been made for encrypted sessions.
    nonces_used: u64,
    /// Counts the players, in all and at each address.
    players: Census,
    servers: usize,
}

impl SessionTable {
    pub(super) fn new(cookie_key: Key, wall_clock: ClockOffset) -> Self {
        Self {
            cookie_key,
            wall_clock,
            sessions: Slab::new(),
            by_token: HashMap::new(),
            by_ticket: HashMap::new(),
            replaced: Vec::new(),
            nonces_used: 0,
            players: Census::default(),
            servers: 0,
        }
    }

    fn wall_time(&self, now: Instant) -> SystemTime {
        let since_1970 = self.wall_clock.time(now) - MeshTime::ZERO;
        SystemTime::UNIX_EPOCH + since_1970.min(LATEST_WALL_TIME)
    }

    /// The cookie for `address`, as made at the instant `issued`.
    pub(super) fn cookie(&self, address: SocketAddr, issued: Instant) -> Cookie {
        let issued = issued.as_nanos();
        let mut bytes = Vec::new();
        bytes.put_address(address);
        let token = self
            .cookie_key
            .derive("cookie", &[&issued.to_be_bytes(), &bytes]);
        let token = u64::from_be_bytes(token.prefix());
        Cookie { issued, token }
    }

    /// The session that has this token, at this address.
    pub(super) fn find(&self, token: u64, address: SocketAddr) -> Result<usize, Event> {
        let index = self.by_token.get(&token).copied();
        let index = index.filter(|index| self.sessions[*index].path.peer == address);
        index.ok_or(Event::UnknownSession)
    }

    /// Checks a Join's cookie. If that already has a session, our Welcome was lost, and this
    /// returns it.
    fn check_cookie(
        &self,
        cookie: Cookie,
        datagram: &Datagram,
    ) -> Result<Option<Frame<'static>>, Event> {
        let issued = Instant::from_nanos(cookie.issued);
        if self.cookie(datagram.path.peer, issued) != cookie {
            return Err(Event::Forged);
        }
        if datagram.arrived - issued > COOKIE_LIFETIME {
            return Err(Event::Replayed);
        }
        let index = self.by_token.get(&cookie.token);
        Ok(index.and_then(|index| self.sessions[*index].welcome))
    }

    /// Answers a Join without a token. It fails if the cookie is bad.
    pub(super) fn join(
        &mut self,
        join: Join,
        datagram: &Datagram,
        cx: &mut PollContext,
    ) -> Result<Frame<'static>, Event> {
        if let Some(welcome) = self.check_cookie(join.cookie, datagram)? {
            return Ok(welcome);
        }
        let credentials = Credentials::Open(join);
        Ok(
            match self.admit(credentials, join.cookie, join.previous, datagram, cx) {
                Ok((index, admission)) => *self.sessions[index]
                    .welcome
                    .insert(plain_welcome(join.cookie, admission)),
                Err(refusal) => plain_welcome(join.cookie, refusal),
            },
        )
    }

    /// Answers a Join with a token. It fails if the cookie is bad, or the Join is not its holder's.
    pub(super) fn join_with_token(
        &mut self,
        join: &TokenJoin,
        datagram: &Datagram,
        cx: &mut PollContext,
    ) -> Result<Frame<'static>, Event> {
        if let Some(welcome) = self.check_cookie(join.cookie, datagram)? {
            return Ok(welcome);
        }
        let keys = cx.settings.token_keys.as_ref();
        let Some(ticket) = keys.and_then(|keys| Ticket::open(join.ticket, keys)) else {
            let refusal = deny(Denial::UnknownToken, datagram, cx);
            return Ok(plain_welcome(join.cookie, refusal));
        };
        let secret = ticket.secret.clone();
        if !join.is_proven(&secret) {
            return Err(Event::Forged);
        }
        let holder = self.by_ticket.get(&ticket.id).copied();
        if holder.is_some_and(|index| join.cookie.issued <= self.sessions[index].cookie.issued) {
            return Err(Event::Replayed);
        }
        let credentials = Credentials::Token(Box::new(ticket));
        let (index, admission) =
            match self.admit(credentials, join.cookie, join.previous, datagram, cx) {
                Ok(admitted) => admitted,
                Err(refusal) => return Ok(plain_welcome(join.cookie, refusal)),
            };
        self.replaced
            .extend(holder.filter(|holder| *holder != index));

        self.nonces_used += 1;
        let nonce = self
            .cookie_key
            .derive("nonce", &[&self.nonces_used.to_be_bytes()]);
        let welcome = TokenWelcome::new(join, admission, nonce.prefix(), &secret);
        let session = &mut self.sessions[index];
        session.encryption = Some(Box::new(welcome.relay_end(&join.nonce, &secret)));
        Ok(*session.welcome.insert(Frame::TokenWelcome(welcome)))
    }

    /// Resumes the session `previous` or starts a new one, and returns its index. The error is the
    /// answer to a client that is turned away.
    fn admit(
        &mut self,
        credentials: Credentials,
        cookie: Cookie,
        previous: u64,
        datagram: &Datagram,
        cx: &mut PollContext,
    ) -> Result<(usize, Admission), Admission> {
        let Datagram { path, arrived, .. } = *datagram;
        credentials
            .check(cx.settings, self.wall_time(arrived))
            .map_err(|denial| deny(denial, datagram, cx))?;
        let previous = self.by_token.get(&previous).copied();
        let previous = previous.filter(|index| self.sessions[*index].may_resume(&credentials));
        let holder = credentials
            .ticket()
            .and_then(|it| self.by_ticket.get(&it.id));
        let vacated = previous.or(holder.copied());
        if let Err(full) =
            self.check_room(credentials.identity(), path.peer.ip(), vacated, cx.settings)
        {
            cx.host.note(full, path.peer);
            return Err(Admission::Full);
        }

        let (index, admission) = match previous {
            Some(index) => {
                self.unregister(index);
                self.sessions[index].resume(cookie, credentials, path, arrived);
                (index, Admission::Resumed)
            }
            None => {
                let session = Session::new(cookie, credentials, path, arrived);
                (self.sessions.insert(session), Admission::New)
            }
        };
        self.register(index);
        Ok((index, admission))
    }

    /// Checks the limits for a client at `address`. If it takes the place of the session `previous`,
    /// that session does not count against it.
    fn check_room(
        &mut self,
        identity: Identity,
        address: IpAddr,
        previous: Option<usize>,
        settings: &RelaySettings,
    ) -> Result<(), Event> {
        if identity.is_server {
            let has_room = previous.is_some() || self.servers < MAX_SERVERS;
            return has_room.then_some(()).ok_or(Event::TooManyPlayers);
        }
        let Some(previous) = previous else {
            return self.players.check(address, &settings.limits);
        };
        let old_address = self.sessions[previous].path.peer.ip();
        self.players.remove(old_address);
        let room = self.players.check(address, &settings.limits);
        self.players.add(old_address);
        room
    }

    /// The sessions that must end: those that have fallen silent, or whose token has expired. If
    /// the settings are new, also those whose credentials they do not accept.
    pub(super) fn ended(&self, settings_changed: bool, cx: &mut PollContext) -> Vec<usize> {
        let wall = self.wall_time(cx.now);
        let mut ended = Vec::new();
        for (index, session) in &self.sessions {
            let credentials = &session.credentials;
            if (settings_changed || credentials.has_expired(wall))
                && let Err(denial) = credentials.check(cx.settings, wall)
            {
                denial.counter().inspect(|it| cx.counters.add(*it, 1));
                ended.push(index);
            } else if cx.settled - session.last_heard > cx.settings.limits.idle_timeout {
                ended.push(index);
            }
        }
        ended
    }

    /// Makes a session known by its token, and counts it against the limits.
    fn register(&mut self, index: usize) {
        let session = &self.sessions[index];
        self.by_token.insert(session.cookie.token, index);
        if let Some(ticket) = session.credentials.ticket() {
            self.by_ticket.insert(ticket.id, index);
        }
        match session.identity.is_server {
            true => self.servers += 1,
            false => self.players.add(session.path.peer.ip()),
        }
    }

    /// Undoes [`Self::register`].
    fn unregister(&mut self, index: usize) {
        let session = &self.sessions[index];
        self.by_token.remove(&session.cookie.token);
        if let Some(ticket) = session.credentials.ticket()
            && self.by_ticket.get(&ticket.id) == Some(&index)
        {
            self.by_ticket.remove(&ticket.id);
        }
        match session.identity.is_server {
            true => self.servers -= 1,
            false => self.players.remove(session.path.peer.ip()),
        }
    }

    pub(super) fn remove(&mut self, index: usize) -> Session {
        self.unregister(index);
        self.sessions.remove(index)
    }
}

/// Counts a denial, and returns the answer that tells the client of it.
fn deny(denial: Denial, datagram: &Datagram, cx: &mut PollContext) -> Admission {
    match denial.counter() {
        Some(counter) => cx.counters.add(counter, 1),
        None => cx.host.note(Event::WrongKey, datagram.path.peer),
    }
    denial.admission()
}
