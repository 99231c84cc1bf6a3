//! The server proxy's table of players, with its several ways of finding one.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::ops::{Index, IndexMut};

use fairlag_core::Port;
use fairlag_core::internal::Census;
use fairlag_tunnel::internal::LinkId;
use hashbrown::HashTable;
use slab::Slab;

use super::player::{Player, Route};
use crate::growth::insert_compact;

/// Names a player until they are removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct PlayerIndex(u16);

impl PlayerIndex {
    fn as_usize(self) -> usize {
        self.0.into()
    }
}

type Slots = foldhash::HashMap<(LinkId, u16), PlayerIndex>;

/// Empties the slot of `route`, unless it has passed from the player at `index` to a newcomer.
fn free_slot(slots: &mut Slots, route: Route, index: usize) {
    let key = (route.link, route.player.slot());
    if slots.get(&key).is_some_and(|it| it.as_usize() == index) {
        slots.remove(&key);
    }
}

#[derive(Default)]
pub(super) struct PlayerTable {
    players: Slab<Player>,
    by_route: foldhash::HashMap<Route, PlayerIndex>,
    /// A group's watermark names players by their slots alone.
    by_slot: Slots,
    by_port: foldhash::HashMap<Port, PlayerIndex>,
    /// Addresses are large, so this holds only indexes, and compares the players' own addresses.
    /// Several players may have the same private address.
    by_address: HashTable<PlayerIndex>,
    /// Strangers choose the addresses, so they get a hash that withstands crafted collisions.
    hasher: RandomState,
    census: Census,
}

impl PlayerTable {
    pub(super) fn len(&self) -> usize {
        self.players.len()
    }

    pub(super) fn census(&self) -> &Census {
        &self.census
    }

    pub(super) fn by_route(&self, route: Route) -> Option<PlayerIndex> {
        self.by_route.get(&route).copied()
    }

    pub(super) fn by_slot(&self, link: LinkId, slot: u16) -> Option<PlayerIndex> {
        self.by_slot.get(&(link, slot)).copied()
    }

    pub(super) fn by_port(&self, port: Port) -> Option<PlayerIndex> {
        self.by_port.get(&port).copied()
    }

    pub(super) fn by_address(&self, address: SocketAddr) -> impl Iterator<Item = PlayerIndex> {
        let alike = self.by_address.iter_hash(self.hasher.hash_one(address));
        alike
            .copied()
            .filter(move |index| self[*index].address == address)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Player> {
        self.players.iter().map(|(_, player)| player)
    }

    /// Adds a player who has no route yet, and for whom the census has room.
    pub(super) fn insert(&mut self, player: Player) -> PlayerIndex {
        let index = PlayerIndex(self.players.vacant_key() as u16);
        self.by_port.insert(player.port, index);
        let rehash =
            |other: &PlayerIndex| self.hasher.hash_one(self.players[other.as_usize()].address);
        self.by_address
            .insert_unique(self.hasher.hash_one(player.address), index, rehash);
        self.census.add(player.address.ip());
        insert_compact(&mut self.players, player);
        index
    }

    /// Changes how a player is reached. Whoever had that route loses it.
    pub(super) fn reroute(&mut self, index: PlayerIndex, route: Option<Route>) {
        if let Some(old) = self[index].route.take() {
            self.by_route.remove(&old);
            free_slot(&mut self.by_slot, old, index.as_usize());
        }
        self.by_slot
            .extend(route.map(|it| ((it.link, it.player.slot()), index)));
        if let Some(other) = route.and_then(|route| self.by_route.insert(route, index)) {
            self[other].route = None;
        }
        self[index].route = route;
    }

    /// Takes the route from each player of a link. They keep their seats for a while, in case
    /// their player proxy comes back.
    pub(super) fn on_link_ended(&mut self, link: LinkId) {
        self.by_slot.retain(|(of, _), _| *of != link);
        for (_, index) in self.by_route.extract_if(|route, _| route.link == link) {
            self.players[index.as_usize()].route = None;
        }
    }

    pub(super) fn retain(&mut self, mut keep: impl FnMut(&mut Player) -> bool) {
        self.players.retain(|index, player| {
            if keep(player) {
                return true;
            }
            if let Some(route) = player.route {
                self.by_route.remove(&route);
                free_slot(&mut self.by_slot, route, index);
            }
            self.by_port.remove(&player.port);
            let hash = self.hasher.hash_one(player.address);
            if let Ok(entry) = self
                .by_address
                .find_entry(hash, |other| other.as_usize() == index)
            {
                entry.remove();
            }
            self.census.remove(player.address.ip());
            false
        });
    }

    pub(super) fn contains(&self, index: PlayerIndex) -> bool {
        self.players.contains(index.as_usize())
    }
}

impl Index<PlayerIndex> for PlayerTable {
    type Output = Player;

    fn index(&self, index: PlayerIndex) -> &Player {
        &self.players[index.as_usize()]
    }
}

impl IndexMut<PlayerIndex> for PlayerTable {
    fn index_mut(&mut self, index: PlayerIndex) -> &mut Player {
        &mut self.players[index.as_usize()]
    }
}
