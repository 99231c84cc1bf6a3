//! The server proxy as a host drives it: datagrams come in, and actions leave when they are due.

use fairlag_core::internal::sooner;
use fairlag_core::{Datagram, Event, Host, Instant, Service};

use super::delivery::Action;
use super::proxy::ServerProxy;
use crate::order_key::NEVER;
use crate::queue::Released;

impl Service for ServerProxy {
    fn receive(&mut self, datagram: Datagram<'_>, now: Instant, host: &mut impl Host) {
        if datagram.path.port == self.port {
            self.on_frame(&datagram, now, host);
        } else if let Err(event) = self.on_update(&datagram, now, host) {
            host.note(event, datagram.path.peer);
        }
    }

    fn poll(&mut self, now: Instant, settled: Instant, host: &mut impl Host) -> Option<Instant> {
        if self.next_sweep <= now {
            self.sweep(now, settled, host);
        }
        let tunnel_due = self.tunnel.flush(now, host);
        self.release_all(settled, now, host);
        // Over the limit, the first action leaves without waiting. That may free those behind it.
        while self.delivery.queued_bytes() > self.settings.max_queued_bytes
            && self.release_one(NEVER, now, host)
        {
            host.note(Event::QueueFull, self.settings.game);
            self.release_all(settled, now, host);
        }
        let is_in_use = self.tunnel.len() + self.players.len() > 0;
        let next_sweep = is_in_use.then_some(self.next_sweep);
        let release_due = sooner(self.queue.deadline(), self.min_wait_queue.deadline());
        sooner(sooner(tunnel_due, release_due), next_sweep)
    }

    fn drain(&mut self, now: Instant, host: &mut impl Host) {
        self.tunnel.flush(now, host);
        self.release_all(NEVER, now, host);
    }
}

impl ServerProxy {
    /// Delivers every action whose turn has come by `due`.
    pub(super) fn release_all(&mut self, due: Instant, now: Instant, host: &mut impl Host) {
        while self.release_one(due, now, host) {}
    }

    /// Moves the next action on if its turn has come by `due`, and says whether it did.
    fn release_one(&mut self, due: Instant, now: Instant, host: &mut impl Host) -> bool {
        if let Some(released) = self.min_wait_queue.pop(due.max(now)) {
            self.players[released.action.player].waiting -= 1;
            self.deliver(released, now, host);
            return true;
        }
        let Some(released) = self.queue.pop(due) else {
            return false;
        };
        let min_wait = self.features.min_wait;
        if released.action.is_shadow {
            if let Some(observer) = &mut self.observer {
                observer.record(&released.action, &mut self.players, now);
            }
            self.delivery.free(released.action.payload);
        } else if min_wait.is_zero() && self.min_wait_queue.deadline().is_none() {
            self.deliver(released, now, host);
        } else {
            let player = &mut self.players[released.action.player];
            self.min_wait_queue.push(released, player, min_wait);
        }
        true
    }

    pub(super) fn deliver(
        &mut self,
        released: Released<Action>,
        now: Instant,
        host: &mut impl Host,
    ) {
        let player = &mut self.players[released.action.player];
        self.game_watch.on_action(now);
        self.delivery
            .deliver(released, player, &self.settings, &self.features, now, host);
    }
}
