//! What a group needs in order to send messages and hand events on.

use fairlag_client::internal::RelayId;

use super::message::{Message, RegionTerm};
use super::output::Output;
use crate::context::PollContext;
use crate::counters::Counter;
use crate::mesh::{Mesh, Route};

pub(super) struct GroupContext<'a, 'b> {
    pub(super) mesh: &'a mut Mesh,
    pub(super) poll: &'a mut PollContext<'b>,
    pub(super) outputs: &'a mut Vec<Output>,
    /// A buffer for outgoing messages.
    pub(super) buffer: &'a mut Vec<u8>,
    /// How many entities' states all the groups keep.
    pub(super) total_states: &'a mut usize,
}

impl GroupContext<'_, '_> {
    pub(super) fn unicast(&mut self, from: RegionTerm, to: RelayId, message: &Message) {
        message.emit(from, self.buffer);
        self.mesh.unicast(to, self.buffer, self.poll);
    }

    pub(super) fn multicast(&mut self, from: RegionTerm, route: &Route, message: &Message) {
        if !route.is_empty() {
            message.emit(from, self.buffer);
            self.mesh.multicast(route, self.buffer, self.poll);
        }
    }

    pub(super) fn count(&mut self, counter: Counter, amount: usize) {
        self.poll.counters.add(counter, amount);
    }
}
