//! A port that is called from outside. It filters what arrives, answers pings, and finds the match
//! of everything else.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use fairlag_core::internal::Bucket;
use fairlag_core::{Datagram, Instant, Port};
use fairlag_net::io::Io;

use super::filter::AddressFilter;
use super::ping::Ping;
use super::tokens::{Token, TokenTable};
use crate::udp::Counts;

/// The pings a second that a port answers. A reply is under twice the size of its ping.
const MAX_PING_RATE: u32 = 10_000;

/// The options that belong to a port, and so must be the same for all of its matches.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct PortOptions {
    pub(super) filter: Arc<AddressFilter>,
    /// Unless this is set, only a port with tokens answers pings.
    pub(super) ping: Option<bool>,
    /// The game gets each datagram with its token.
    pub(super) keep_token: bool,
}

/// The datagrams that a worker's ports have kept from its matches.
#[derive(Clone, Copy, Default)]
pub(super) struct PortCounts {
    denied: u64,
    unknown_token: u64,
    pings: u64,
    pings_refused: u64,
}

impl PortCounts {
    pub(super) fn add_to(self, totals: &mut Counts) {
        for (name, count) in [
            ("denied", self.denied),
            ("unknown_token", self.unknown_token),
            ("pings", self.pings),
            ("pings_refused", self.pings_refused),
        ] {
            *totals.entry(name.into()).or_default() += count;
        }
    }
}

pub(super) struct ListenPort {
    pub(super) port: Port,
    pub(super) address: SocketAddr,
    pub(super) options: PortOptions,
    /// It stays open with no match.
    pub(super) is_permanent: bool,
    /// The indexes of its matches. Without tokens there is one.
    matches: BTreeSet<usize>,
    tokens: Option<TokenTable>,
    ping_limit: Bucket,
}

impl ListenPort {
    pub(super) fn new(port: Port, address: SocketAddr, has_tokens: bool) -> Self {
        Self {
            port,
            address,
            options: PortOptions::default(),
            is_permanent: false,
            matches: BTreeSet::new(),
            tokens: has_tokens.then(TokenTable::default),
            ping_limit: Bucket::default(),
        }
    }

    pub(super) fn has_tokens(&self) -> bool {
        self.tokens.is_some()
    }

    pub(super) fn is_unused(&self) -> bool {
        self.matches.is_empty() && !self.is_permanent
    }

    pub(super) fn matches(&self) -> impl Iterator<Item = usize> {
        self.matches.iter().copied()
    }

    pub(super) fn add_match(&mut self, index: usize, tokens: &[Token]) {
        self.matches.insert(index);
        if let Some(table) = &mut self.tokens {
            tokens.iter().for_each(|token| table.insert(token, index));
        }
    }

    pub(super) fn remove_match(&mut self, index: usize, tokens: &[Token]) {
        self.matches.remove(&index);
        if let Some(table) = &mut self.tokens {
            tokens.iter().for_each(|token| table.remove(token, index));
        }
    }

    /// The index of the match that is to have `datagram`, and the bytes that it is to have.
    pub(super) fn route<'a>(
        &mut self,
        datagram: &Datagram<'a>,
        now: Instant,
        io: &mut dyn Io,
        counts: &mut PortCounts,
    ) -> Option<(usize, &'a [u8])> {
        if !self.options.filter.permits(datagram.path.peer.ip()) {
            counts.denied += 1;
            return None;
        }
        if self.options.ping.unwrap_or(self.has_tokens())
            && let Some(ping) = Ping::parse(datagram.bytes)
        {
            if self.ping_limit.take(1, MAX_PING_RATE, now) {
                io.send(&datagram.path, &ping.reply(now - datagram.arrived));
                counts.pings += 1;
            } else {
                counts.pings_refused += 1;
            }
            return None;
        }
        let Some(table) = &self.tokens else {
            return Some((*self.matches.first()?, datagram.bytes));
        };
        let routed = table.route(datagram.bytes);
        counts.unknown_token += u64::from(routed.is_none());
        routed.map(|(index, payload)| match self.options.keep_token {
            true => (index, datagram.bytes),
            false => (index, payload),
        })
    }
}
