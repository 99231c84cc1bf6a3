//! The server proxy's table of players, with its three ways of finding one.

use std::collections::HashMap;
use std::ops::{Index, IndexMut};

use slab::Slab;

use super::player::{Identity, Player};
use crate::Port;
use crate::admission::Census;
use crate::proxy::message::PlayerId;
use crate::tunnel::LinkId;

/// Names a player until they are removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Slot(usize);

#[derive(Default)]
pub(super) struct Roster {
    players: Slab<Player>,
    by_route: foldhash::HashMap<(LinkId, PlayerId), Slot>,
    by_port: foldhash::HashMap<Port, Slot>,
    /// Strangers choose these keys, so the hash is the standard library's.
    by_identity: HashMap<Identity, Slot>,
    census: Census,
}

impl Roster {
    pub(super) fn len(&self) -> usize {
        self.players.len()
    }

    pub(super) fn census(&self) -> &Census {
        &self.census
    }

    pub(super) fn by_route(&self, route: (LinkId, PlayerId)) -> Option<Slot> {
        self.by_route.get(&route).copied()
    }

    pub(super) fn by_port(&self, port: Port) -> Option<Slot> {
        self.by_port.get(&port).copied()
    }

    pub(super) fn by_identity(&self, identity: Identity) -> Option<Slot> {
        self.by_identity.get(&identity).copied()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Player> {
        self.players.iter().map(|(_, player)| player)
    }

    /// Adds a player who has no route yet.
    pub(super) fn insert(&mut self, player: Player) -> Slot {
        let slot = Slot(self.players.vacant_key());
        self.by_port.insert(player.port, slot);
        self.by_identity.insert(player.identity, slot);
        self.census.add(player.address().ip());
        self.players.insert(player);
        slot
    }

    /// Changes how a player is reached. Whoever had that route loses it.
    pub(super) fn reroute(&mut self, slot: Slot, route: Option<(LinkId, PlayerId)>) {
        if let Some(old) = self[slot].route.take() {
            self.by_route.remove(&old);
        }
        if let Some(other) = route.and_then(|route| self.by_route.insert(route, slot)) {
            self[other].route = None;
        }
        self[slot].route = route;
    }

    /// The link's players keep their seats for a while, in case their player proxy comes back.
    pub(super) fn link_ended(&mut self, link: LinkId) {
        for (_, slot) in self.by_route.extract_if(|(via, _), _| *via == link) {
            self.players[slot.0].route = None;
        }
    }

    pub(super) fn retain(&mut self, mut keep: impl FnMut(&mut Player) -> bool) {
        self.players.retain(|index, player| {
            if keep(player) {
                return true;
            }
            if let Some(route) = player.route {
                self.by_route.remove(&route);
            }
            self.by_port.remove(&player.port);
            if self.by_identity.get(&player.identity) == Some(&Slot(index)) {
                self.by_identity.remove(&player.identity);
            }
            self.census.remove(player.address().ip());
            false
        });
    }

    pub(super) fn contains(&self, slot: Slot) -> bool {
        self.players.contains(slot.0)
    }
}

impl Index<Slot> for Roster {
    type Output = Player;

    fn index(&self, slot: Slot) -> &Player {
        &self.players[slot.0]
    }
}

impl IndexMut<Slot> for Roster {
    fn index_mut(&mut self, slot: Slot) -> &mut Player {
        &mut self.players[slot.0]
    }
}
