//! The relays that this one reaches directly. It probes the link through each tunnel, and keeps a
//! table of the relays that answer. Two relays that dial each other have two links, and use one.

use std::collections::BTreeMap;

use fairlag_client::internal::RelayId;
use fairlag_core::Instant;
use fairlag_core::internal::millis;

use super::advert::MeshLink;
use super::clock::MeshClock;
use super::discovery::Discovery;
use super::kind::PROBE;
use super::link::Link;
use super::link_choice::{Candidate, choose};
use super::link_estimator::LinkEstimator;
use super::link_state_db::{LinkStateDb, MAX_RELAYS};
use super::probe::Probe;
use super::tunnels::{PeerTunnels, TunnelId};
use crate::context::PollContext;
use crate::counters::Counter;
use crate::report::LinkReport;
use crate::wake_queue::WakeQueue;

/// A relay that answers our probes.
#[derive(Clone, Copy)]
struct Neighbour {
    /// The tunnel through which we send to it.
    tunnel: TunnelId,
    /// Whether we want the link in the mesh.
    chosen: bool,
    /// Since when either end has wanted that.
    in_mesh_since: Option<Instant>,
}

pub(super) struct Neighbours {
    own: RelayId,
    pub(super) tunnels: PeerTunnels,
    discovery: Discovery,
    links: BTreeMap<TunnelId, Link>,
    by_id: BTreeMap<RelayId, Neighbour>,
    probe_wakeups: WakeQueue,
}

impl Neighbours {
    pub(super) fn new(own: RelayId, tunnels: PeerTunnels) -> Self {
        Self {
            own,
            tunnels,
            discovery: Discovery::new(own),
            links: BTreeMap::new(),
            by_id: BTreeMap::new(),
            probe_wakeups: WakeQueue::default(),
        }
    }

    /// Queues a message for `relay`. Returns false if that is not a neighbour.
    pub(super) fn send(&mut self, relay: RelayId, message: &[u8], cx: &mut PollContext) -> bool {
        let Some(neighbour) = self.by_id.get(&relay) else {
            return false;
        };
        self.tunnels
            .send(neighbour.tunnel, message, cx.now, cx.host);
        true
    }

    /// Notes that a frame has come through `tunnel`, and returns who is at the other end.
    pub(super) fn note_heard(&mut self, tunnel: TunnelId, arrived: Instant) -> Option<RelayId> {
        let link = self.links.entry(tunnel).or_default();
        link.last_heard = Some(arrived);
        if link.peer.is_none() {
            self.probe_wakeups.wake(tunnel);
        }
        link.peer
    }

    /// Takes a probe, and returns what is now known of its link.
    pub(super) fn measure(
        &mut self,
        tunnel: TunnelId,
        probe: &Probe,
        arrived: Instant,
        clock: &MeshClock,
    ) -> &LinkEstimator {
        let link = self.links.entry(tunnel).or_default();
        // After a restart the peer has a new id and a new clock.
        if link.peer != Some(probe.from) {
            link.peer = Some(probe.from);
            link.estimator = LinkEstimator::default();
        }
        link.estimator.sample(probe, clock.machine_time(arrived));
        if link.chosen_by_peer != probe.chosen {
            link.chosen_by_peer = probe.chosen;
            self.probe_wakeups.wake(tunnel);
        }
        &link.estimator
    }

    pub(super) fn send_probe(
        &mut self,
        tunnel: TunnelId,
        wants_answer: bool,
        clock: &MeshClock,
        cx: &mut PollContext,
    ) {
        let Some(link) = self.links.get_mut(&tunnel) else {
            return;
        };
        let mut seen_at = self.tunnels.address(tunnel);
        if !self.tunnels.is_dialed(tunnel) {
            seen_at.set_port(0);
        }
        link.probes_sent = link.probes_sent.wrapping_add(1);
        let neighbour = link.peer.and_then(|peer| self.by_id.get(&peer));
        let probe = Probe {
            from: self.own,
            sequence: link.probes_sent,
            wants_answer,
            chosen: neighbour.is_some_and(|it| it.chosen),
            settled: clock.is_settled(),
            sent: clock.machine_time(cx.now),
            mesh_ahead_micros: clock.ahead_micros(),
            echo: link.estimator.echo(),
            seen_at,
        };
        let mut message = vec![PROBE];
        probe.emit(&mut message);
        self.tunnels.send(tunnel, &message, cx.now, cx.host);
    }

    /// Sends the probes that are due, and returns when to be called next. Only the end that dialed
    /// keeps a timer, and the other end answers.
    pub(super) fn poll(&mut self, clock: &MeshClock, cx: &mut PollContext) -> Option<Instant> {
        let now = cx.now;
        self.probe_wakeups.wake_expired(now);
        while let Some(tunnel) = self.probe_wakeups.pop() {
            let Some(link) = self.links.get_mut(&tunnel) else {
                continue;
            };
            if !self.tunnels.is_dialed(tunnel) {
                continue;
            }
            let neighbour = link.peer.and_then(|peer| self.by_id.get(&peer));
            let interval = link.probe_interval(neighbour.is_some_and(|it| !it.chosen));
            let mut due = link.last_probed.map_or(now, |last| last + interval);
            if due <= now {
                link.last_probed = Some(now);
                self.send_probe(tunnel, true, clock, cx);
                due = now + interval;
            }
            self.probe_wakeups.wake_at(tunnel, due);
        }
        self.probe_wakeups.next_due()
    }

    /// Closes the tunnels that are silent or no longer wanted, and dials those that are missing.
    pub(super) fn update_tunnels(&mut self, link_state: &LinkStateDb, cx: &mut PollContext) {
        for tunnel in self.tunnels.expire(cx.settled) {
            self.links.remove(&tunnel);
        }
        let dialed = self.tunnels.dialed().clone();
        for (address, tunnel) in &dialed {
            if self.links.get(tunnel).and_then(|link| link.peer) == Some(self.own) {
                self.discovery.note_own_address(*address);
            }
        }
        let is_neighbour = |id| self.by_id.contains_key(&id);
        let answers = |tunnel, id| {
            self.links
                .get(&tunnel)
                .is_some_and(|it| it.peer == Some(id))
        };
        let wanted = self
            .discovery
            .wanted(link_state, &dialed, is_neighbour, answers, cx);

        for (address, tunnel) in &dialed {
            if !wanted.contains(address) {
                self.tunnels.close(*address);
                self.links.remove(tunnel);
            }
        }
        self.by_id
            .retain(|_, neighbour| self.links.contains_key(&neighbour.tunnel));

        for address in wanted.into_iter().filter(|it| !dialed.contains_key(it)) {
            if self.tunnels.dialed().len() >= MAX_RELAYS {
                cx.counters.add(Counter::TooManyRelays, 1);
            } else if let Some(tunnel) = self.tunnels.dial(address) {
                self.links.insert(tunnel, Link::default());
            }
        }
    }

    /// Finds out which relays still answer, and chooses the mesh's links among them.
    pub(super) fn review(
        &mut self,
        link_state: &LinkStateDb,
        clock: &MeshClock,
        cx: &mut PollContext,
    ) {
        self.rebuild_table(cx.settled);
        let mut candidates = Vec::new();
        for (&id, neighbour) in &self.by_id {
            let link = &self.links[&neighbour.tunnel];
            candidates.push(Candidate {
                id,
                cost: link.estimator.cost(),
                chosen: neighbour.chosen,
                in_mesh: neighbour.chosen || link.chosen_by_peer,
            });
        }
        choose(&mut candidates, link_state);
        for Candidate { id, chosen, .. } in candidates {
            let Some(neighbour) = self.by_id.get_mut(&id) else {
                continue;
            };
            let tunnel = neighbour.tunnel;
            let in_mesh = chosen || self.links[&tunnel].chosen_by_peer;
            neighbour.in_mesh_since = in_mesh.then(|| neighbour.in_mesh_since.unwrap_or(cx.now));
            if neighbour.chosen != chosen {
                neighbour.chosen = chosen;
                // The peer learns of our choice from a probe.
                self.send_probe(tunnel, false, clock, cx);
                self.probe_wakeups.wake(tunnel);
            }
        }
    }

    /// Makes the table of neighbours again from the links that are up, and keeps our choices.
    fn rebuild_table(&mut self, settled: Instant) {
        let old_table = std::mem::take(&mut self.by_id);
        for (&tunnel, link) in &mut self.links {
            let Some(peer) = link.peer.filter(|peer| *peer != self.own) else {
                continue;
            };
            let old = old_table.get(&peer);
            let neighbour = Neighbour {
                tunnel,
                chosen: old.is_some_and(|it| it.chosen),
                in_mesh_since: old.and_then(|it| it.in_mesh_since),
            };
            link.check_timeout(neighbour.in_mesh_since, settled);
            // Of two tunnels, both ends use the one that the relay with the lower id dialed.
            let is_preferred = self.tunnels.is_dialed(tunnel) == (self.own < peer);
            if link.is_up() && (is_preferred || !self.by_id.contains_key(&peer)) {
                self.by_id.insert(peer, neighbour);
            }
        }
    }

    /// This relay's mesh links, sorted by the id at the other end.
    pub(super) fn mesh_links(&self) -> impl Iterator<Item = MeshLink> {
        let in_mesh = self
            .by_id
            .iter()
            .filter(|(_, it)| it.in_mesh_since.is_some());
        in_mesh.map(|(id, neighbour)| MeshLink {
            to: *id,
            cost: self.links[&neighbour.tunnel].estimator.cost(),
        })
    }

    /// Whether there is no link at all, not even one that is down.
    pub(super) fn is_alone(&self) -> bool {
        self.links.is_empty()
    }

    /// Reports the link in use to each neighbour, and each dialed link that has no answer.
    pub(super) fn report(&self, link_state: &LinkStateDb) -> Vec<LinkReport> {
        let mut reports = Vec::new();
        for (&tunnel, link) in &self.links {
            let neighbour = link.peer.and_then(|peer| self.by_id.get(&peer));
            let is_shown = match neighbour {
                Some(neighbour) => neighbour.tunnel == tunnel,
                None => self.tunnels.is_dialed(tunnel) && link.peer != Some(self.own),
            };
            if !is_shown {
                continue;
            }
            let profile = link.peer.and_then(|peer| link_state.profile(peer));
            // The far end of a tunnel that we accepted is not the port on which its relay listens.
            let far_end = self.tunnels.address(tunnel);
            let listed = profile.filter(|_| !self.tunnels.is_dialed(tunnel));
            let listed = listed.iter().flat_map(|it| &it.addresses);
            let advertised = listed.min_by_key(|it| it.ip() != far_end.ip());
            let estimator = &link.estimator;
            reports.push(LinkReport {
                name: profile.map(|it| it.name.clone()),
                address: advertised.copied().unwrap_or(far_end),
                up: neighbour.is_some(),
                in_mesh: neighbour.is_some_and(|it| it.in_mesh_since.is_some()),
                delay_ms: neighbour.map(|_| millis(estimator.delay())),
                // A percentage with one decimal.
                loss_pct: (estimator.loss() * 1e3).round() / 10.0,
                clock_offset_ms: estimator.ahead_micros().map(|micros| micros as f64 / 1e3),
            });
        }
        reports.sort_by_key(|report| report.address);
        reports
    }
}
