//! Chooses each player's *seat*: the address and port that the game knows the player by.
//!
//! The choice starts from a hash of the player's own address, so a player who comes back, even to
//! restarted proxies, tends to get the same seat, and a ban by address tends to stick.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use fairlag_core::internal::{household, is_public};
use fairlag_core::{Host, Port};

use crate::message::address_bytes;

/// Linux's default ephemeral ports, which no server expects to find free.
const PORTS: Range<u16> = 32768..61000;

/// Ports tried before a player is refused. With half of them taken, that is once in 2^32 players.
const MAX_ATTEMPTS: usize = 32;

/// The players of one household, who share an address of the pool.
struct Household {
    address: IpAddr,
    players: u32,
}

pub(super) struct SourcePool {
    /// The addresses to choose from. There is at least one.
    pool: Vec<IpAddr>,
    /// The number of households on each address of the pool.
    load: HashMap<IpAddr, u32>,
    households: HashMap<IpAddr, Household>,
}

impl SourcePool {
    pub(super) fn new(pool: Vec<IpAddr>) -> Self {
        Self {
            pool,
            load: HashMap::new(),
            households: HashMap::new(),
        }
    }

    /// Changes the pool for newcomers. Players who are in keep their seats.
    pub(super) fn set_pool(&mut self, pool: Vec<IpAddr>) {
        self.pool = pool;
    }

    /// Opens a seat for `player`, whose player proxy is at `via`. It is the `former` seat if that
    /// can be had.
    pub(super) fn open(
        &mut self,
        player: SocketAddr,
        via: IpAddr,
        former: Option<SocketAddr>,
        game: SocketAddr,
        host: &mut impl Host,
    ) -> Option<(Port, SocketAddr)> {
        let household = household(player.ip());
        let address = match self.households.get(&household) {
            Some(known) if self.pool.contains(&known.address) => known.address,
            _ => self.least_shared(household)?,
        };
        let fresh = hashed_ports(player, via, game).map(|port| SocketAddr::new(address, port));
        let former = former.filter(|it| self.pool.contains(&it.ip()) && PORTS.contains(&it.port()));
        let mut seats = former.into_iter().chain(fresh.take(MAX_ATTEMPTS));
        let (port, seat) = seats.find_map(|seat| Some((host.open(seat)?, seat)))?;
        let entry = self.households.entry(household).or_insert_with(|| {
            *self.load.entry(seat.ip()).or_default() += 1;
            Household {
                address: seat.ip(),
                players: 0,
            }
        });
        entry.players += 1;
        Some((port, seat))
    }

    /// Goes round the pool from a place given by the household's hash, and picks the first address
    /// that is free. If none is, it picks the one with the fewest households.
    fn least_shared(&self, household: IpAddr) -> Option<IpAddr> {
        let (before, after) = self.pool.split_at(hashed_index(household, &self.pool)?);
        let candidates = after.iter().chain(before).copied();
        let free = candidates.clone().find(|it| !self.load.contains_key(it));
        free.or_else(|| candidates.min_by_key(|it| self.load.get(it)))
    }

    /// Takes note that the seat of `player` has been closed.
    pub(super) fn give_back(&mut self, player: SocketAddr) {
        let household = household(player.ip());
        let Some(Household { address, players }) = self.households.get_mut(&household) else {
            return;
        };
        *players -= 1;
        if *players == 0 {
            match self.load.get_mut(address) {
                Some(load) if *load > 1 => *load -= 1,
                _ => drop(self.load.remove(address)),
            }
            self.households.remove(&household);
        }
    }
}

fn hashed_index(household: IpAddr, pool: &[IpAddr]) -> Option<usize> {
    let hash = blake3::hash(&address_bytes(SocketAddr::new(household, 0)));
    let number = u32::from_be_bytes(*hash.as_bytes().first_chunk()?) as usize;
    number.checked_rem(pool.len())
}

/// The address of `pool` that a player gets, unless another household has it already.
pub fn preferred_source(player: IpAddr, pool: &[IpAddr]) -> Option<IpAddr> {
    Some(pool[hashed_index(household(player), pool)?])
}

/// Whether the game may be shown the address of `player`, whose player proxy is at `via`.
pub fn can_be_transparent(player: SocketAddr, via: IpAddr, game: SocketAddr) -> bool {
    // Another host's loopback is not ours, to which games give extra rights.
    player.is_ipv4() == game.is_ipv4() && (!player.ip().is_loopback() || via.is_loopback())
}

/// Opens a seat at the player's own address. It has their own port too, unless that is taken here.
pub(super) fn open_transparent(
    player: SocketAddr,
    via: IpAddr,
    former: Option<SocketAddr>,
    game: SocketAddr,
    host: &mut impl Host,
) -> Option<(Port, SocketAddr)> {
    if !can_be_transparent(player, via, game) {
        return None;
    }
    let former = former.filter(|it| it.ip() == player.ip());
    let others = hashed_ports(player, via, game).map(|port| SocketAddr::new(player.ip(), port));
    let mut seats = (former.into_iter().chain([player])).chain(others.take(MAX_ATTEMPTS));
    seats.find_map(|seat| Some((host.open_transparent(seat)?, seat)))
}

/// An endless series of ports to try, which is the same whenever this player joins this game.
fn hashed_ports(player: SocketAddr, via: IpAddr, game: SocketAddr) -> impl Iterator<Item = u16> {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&address_bytes(player));
    hasher.update(&address_bytes(game));
    // A player at another site may have the same private address, and must not get the same seat.
    if !is_public(player.ip()) {
        hasher.update(&address_bytes(SocketAddr::new(via, 0)));
    }
    let mut hashes = hasher.finalize_xof();
    std::iter::repeat_with(move || {
        let mut bytes = [0; 4];
        hashes.fill(&mut bytes);
        let offset = u32::from_be_bytes(bytes) % u32::from(PORTS.end - PORTS.start);
        PORTS.start + offset as u16
    })
}
