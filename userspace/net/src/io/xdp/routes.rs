//! A worker's memory of next hops. It never waits for the kernel: a datagram whose next hop is not
//! known goes through a socket, which also makes the kernel find or check that neighbour.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use fairlag_engine::Instant;

use super::packet::Mac;
use super::resolver::{News, Question, Resolver, Survey};
use super::tables::{Neighbour, Route};
use crate::io::Waker;

/// An answer is asked for again after this long, and serves for as long again meanwhile. Changes
/// are announced, so this only bounds the harm of one that is not, such as a path MTU.
const LIFE: Duration = Duration::from_secs(10);

/// Entries in each cache. A full cache is emptied, which costs only the look-ups.
const MAX_ENTRIES: usize = 1 << 16;

struct Entry<V> {
    value: Option<V>,
    answered: Instant,
    asked: bool,
}

struct Cache<K, V, S>(HashMap<K, Entry<V>, S>);

impl<K: Eq + Hash, V: Copy, S: BuildHasher> Cache<K, V, S> {
    /// The answer, if there is one. `ask` puts the question, and says whether it could.
    fn get(&mut self, key: K, now: Instant, ask: impl FnOnce() -> bool) -> Option<V> {
        let Some(entry) = self.0.get_mut(&key) else {
            if ask() {
                self.put(key, None, now, true);
            }
            return None;
        };
        if now > entry.answered + LIFE && !entry.asked {
            entry.asked = ask();
        }
        entry.value.filter(|_| now <= entry.answered + 2 * LIFE)
    }

    fn put(&mut self, key: K, value: Option<V>, answered: Instant, asked: bool) {
        // Sweeping only when the table would grow keeps it the size of what is in use.
        if self.0.len() == self.0.capacity() {
            let room = self.0.len() < MAX_ENTRIES;
            self.0
                .retain(|_, entry| room && answered <= entry.answered + 2 * LIFE);
            self.0.reserve(self.0.len());
        }
        self.0.insert(
            key,
            Entry {
                value,
                answered,
                asked,
            },
        );
    }
}

pub(super) struct Routes {
    resolver: Resolver,
    /// Strangers choose these keys, so the hash is the standard library's.
    routes: Cache<(IpAddr, IpAddr), Route, std::hash::RandomState>,
    neighbours: Cache<Neighbour, Mac, foldhash::fast::RandomState>,
    /// A question has been put since the resolver was last woken.
    asked: bool,
}

impl Routes {
    /// See [`Resolver::start`].
    pub(super) fn new(interfaces: Vec<u32>, worker: Waker) -> io::Result<Self> {
        Ok(Self {
            resolver: Resolver::start(interfaces, worker)?,
            routes: Cache(HashMap::default()),
            neighbours: Cache(HashMap::default()),
            asked: false,
        })
    }

    /// Takes in the resolver's news, and returns the state of the host if that may have changed.
    pub(super) fn catch_up(&mut self, now: Instant) -> Option<Survey> {
        let mut latest = None;
        while let Some(news) = self.resolver.news() {
            match news {
                News::Route(ends, route) => self.routes.put(ends, route, now, false),
                News::Neighbour(neighbour, mac) => self.neighbours.put(neighbour, mac, now, false),
                News::NeighboursChanged => self.neighbours.0.clear(),
                News::LinksChanged(survey) => {
                    self.routes.0.clear();
                    latest = Some(survey);
                }
            }
        }
        latest
    }

    /// Has the resolver answer what has been asked. Called once the datagrams have left, so that
    /// the kernel has seen them first.
    pub(super) fn flush(&mut self) {
        if std::mem::take(&mut self.asked) {
            self.resolver.ring();
        }
    }

    pub(super) fn route(
        &mut self,
        source: IpAddr,
        destination: IpAddr,
        now: Instant,
    ) -> Option<Route> {
        self.routes.get((source, destination), now, || {
            self.asked = true;
            self.resolver.ask(Question::Route(source, destination))
        })
    }

    /// The next hop's Ethernet address, or none if the kernel should send this datagram. So it sends
    /// one after each change, and then checks a neighbour that has gone stale.
    pub(super) fn neighbour(&mut self, route: &Route, now: Instant) -> Option<Mac> {
        self.neighbours.get(route.next_hop, now, || {
            self.asked = true;
            self.resolver.ask(Question::Neighbour(route.next_hop))
        })
    }
}
