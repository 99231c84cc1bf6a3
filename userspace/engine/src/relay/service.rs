//! A relay as a [`Service`]: it joins the parts, and sets the order in which they take their turns.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use super::access::is_access;
use super::edge::Edge;
use super::fila::Fila;
use super::mesh::Mesh;
use super::reckoning::{Holds, Reckoner};
use super::region::{Carried, Output, Regions};
use super::report::{Counts, millis};
use super::stamp::{Draft, Signer, Stamp, seal};
use super::time::Dial;
use super::{ClientReport, GameEvent, Kind, MeshTime, PlayerId, RelayReport, RelaySettings};
use crate::{Datagram, Host, Instant, Key, Path, Port, Seed, Service};

/// How often sessions, regions and last hops are looked over, while there are any.
const TIDY: Duration = Duration::from_millis(250);

/// The ports that a relay works with.
#[derive(Clone, Copy, Debug)]
pub struct RelayPorts {
    /// Where clients and other relays call.
    pub listen: Port,
    /// That port's address.
    pub address: SocketAddr,
    /// From where it calls relays over IPv4, if it can.
    pub ipv4: Option<Port>,
    /// The same for IPv6.
    pub ipv6: Option<Port>,
}

impl RelayPorts {
    pub(super) fn path_to(&self, peer: SocketAddr) -> Option<Path> {
        let (port, local) = match peer {
            SocketAddr::V4(_) => (self.ipv4?, IpAddr::from(Ipv4Addr::UNSPECIFIED)),
            SocketAddr::V6(_) => (self.ipv6?, Ipv6Addr::UNSPECIFIED.into()),
        };
        Some(Path { port, local, peer })
    }
}

/// The time and the world, for one call.
pub(super) struct Turn<'a> {
    pub(super) now: Instant,
    /// Everything that arrived before this has been received.
    pub(super) settled: Instant,
    pub(super) dial: Dial,
    pub(super) settings: &'a RelaySettings,
    pub(super) counts: &'a mut Counts,
    pub(super) host: &'a mut dyn Host,
}

impl Turn<'_> {
    pub(super) fn time(&self) -> MeshTime {
        self.dial.time(self.now)
    }
}

/// All of a relay that its clients' requests act on.
pub(super) struct Core {
    pub(super) mesh: Mesh,
    pub(super) regions: Regions,
    reckoner: Reckoner,
    signer: Option<Signer>,
    /// The events of this turn, which will share signatures, and what goes with each.
    drafts: (Vec<Draft>, Vec<(MeshTime, Option<Holds>)>),
    longest_last_hop: Duration,
}

impl Core {
    pub(super) fn hear_last_hop(&mut self, last_hop: Duration) {
        self.longest_last_hop = self.longest_last_hop.max(last_hop);
    }

    /// No event that arrives from `arrived` on needs an earlier stamp than this.
    fn watermark(&self, arrived: Instant, turn: &Turn) -> MeshTime {
        turn.dial.time(arrived) - self.longest_last_hop.min(turn.settings.max_backdate)
    }

    /// Stamps an event at `made`, or as soon after as its region allows, and returns that time.
    pub(super) fn stamp(
        &mut self,
        event: &GameEvent,
        (sender, from_server): (PlayerId, bool),
        made: MeshTime,
        arrived: Instant,
        turn: &mut Turn,
    ) -> MeshTime {
        let watermark = self.watermark(arrived, turn);
        let Some((place, watermark)) =
            self.regions
                .number(event.region, self.mesh.id(), made, watermark)
        else {
            return made;
        };
        let vector = event.vector.filter(|_| event.kind == Kind::Superseding);
        let holds = vector.and_then(|vector| {
            let (subject, rule) = ((event.region, event.entity), turn.settings.vectors);
            self.reckoner
                .plan(subject, place.time, vector, rule, turn.counts)
        });
        self.drafts.0.push(Draft::new(
            Stamp {
                place,
                sender,
                from_server,
            },
            event,
        ));
        self.drafts.1.push((watermark, holds));
        place.time
    }

    fn publish(&mut self, turn: &mut Turn) {
        let events = seal(std::mem::take(&mut self.drafts.0), self.signer.as_ref());
        for (event, (watermark, holds)) in events.zip(self.drafts.1.drain(..)) {
            let carried = Carried {
                event,
                watermark,
                holds,
            };
            self.regions.publish(carried, &mut self.mesh, turn);
        }
    }
}

/// What takes turns.
struct Parts {
    core: Core,
    edge: Edge,
    fila: Fila,
    tidy_due: Instant,
    outputs: Vec<Output>,
}

impl Parts {
    fn receive(&mut self, datagram: &Datagram, turn: &mut Turn) {
        let Core { mesh, regions, .. } = &mut self.core;
        if !is_access(datagram.bytes) {
            return mesh.receive(datagram, turn, |mesh, origin, bytes, turn| {
                regions.receive(origin, bytes, datagram.arrived, mesh, turn)
            });
        }
        if let Err(event) = self.edge.receive(datagram, &mut self.core, turn) {
            turn.host.note(event, datagram.path.peer);
        }
    }

    fn poll(&mut self, turn: &mut Turn) -> Instant {
        let (core, now) = (&mut self.core, turn.now);
        let news = core.mesh.survey(self.fila.slowest_here(), turn);
        core.regions.follow(&news, &core.mesh, turn);
        core.publish(turn);
        core.regions
            .poll(core.watermark(turn.settled, turn), &mut core.mesh, turn);
        self.hand_over(turn);

        let core = &mut self.core;
        if self.tidy_due <= now {
            self.tidy_due = now + TIDY;
            self.edge.tidy(core, turn);
            core.longest_last_hop = self.edge.longest_last_hop();
            core.reckoner.forget_the_idle(turn.time());
            let threshold = turn.settings.local_lag.then_some(turn.settings.threshold);
            self.fila.review(threshold, core.mesh.atlas(), now);
        }
        let times = [
            self.edge
                .poll(self.fila.last_hop(core.longest_last_hop), core, turn),
            core.regions.next_due(),
            (!core.drafts.0.is_empty()).then_some(now),
            (!self.edge.is_idle() || !self.fila.slowest_here().is_zero()).then_some(self.tidy_due),
        ];
        times
            .into_iter()
            .flatten()
            .fold(core.mesh.flush(turn), Instant::min)
    }

    /// Passes what the regions have for them to the other parts.
    fn hand_over(&mut self, turn: &mut Turn) {
        std::mem::swap(&mut self.outputs, &mut self.core.regions.outputs);
        for output in self.outputs.drain(..) {
            match output {
                Output::Event {
                    event,
                    holds,
                    late,
                    arrived,
                } => self
                    .edge
                    .spread(&event, holds.as_ref(), late, arrived, turn),
                Output::Live(region) => self.edge.begin(region, &mut self.core, turn),
                Output::Transit(origin, delay) if turn.settings.local_lag => {
                    self.fila.sample(origin, delay, turn.now)
                }
                Output::Transit(..) => {}
                Output::Feedback(feedback) => self.core.reckoner.take(&feedback, turn.counts),
            }
        }
    }

    fn drain(&mut self, turn: &mut Turn) {
        self.poll(turn);
        self.core.publish(turn);
        self.core.regions.withdraw(&mut self.core.mesh, turn);
        self.edge.drain(&self.core, turn);
        self.core.mesh.withdraw(turn);
    }
}

/// One relay of the mesh.
pub struct Relay {
    settings: RelaySettings,
    counts: Counts,
    settled: Instant,
    parts: Parts,
}

fn signer(settings: &RelaySettings) -> Option<Signer> {
    let keys = settings.signing_keys.as_ref();
    keys.map(|keys| Signer::new(keys.preferred()))
}

impl Relay {
    /// A relay that starts at `now`, when the machine's own clock shows `wall`.
    pub fn new(
        ports: RelayPorts,
        settings: RelaySettings,
        seed: Seed,
        wall: MeshTime,
        now: Instant,
    ) -> Self {
        let mesh = Mesh::new(ports, settings.keys.clone(), seed, wall, now);
        let core = Core {
            reckoner: Reckoner::new(mesh.id().0),
            mesh,
            regions: Regions::default(),
            signer: signer(&settings),
            drafts: Default::default(),
            longest_last_hop: Duration::ZERO,
        };
        Self {
            settings,
            counts: Counts::default(),
            settled: now,
            parts: Parts {
                core,
                edge: Edge::new(Key::new(seed).derive("door", &[])),
                fila: Fila::default(),
                tidy_due: now,
                outputs: Vec::new(),
            },
        }
    }

    /// Takes new settings. Sessions and links go on. A call of `poll` must follow.
    pub fn reconfigure(&mut self, settings: RelaySettings, now: Instant) {
        self.parts.core.mesh.set_keys(settings.keys.clone(), now);
        self.parts.core.signer = signer(&settings);
        self.settings = settings;
    }

    /// Its state.
    pub fn report(&self, now: Instant) -> RelayReport {
        let Parts {
            core, edge, fila, ..
        } = &self.parts;
        RelayReport {
            name: self.settings.name.clone(),
            id: format!("{:016x}", core.mesh.id().0),
            ready: core.mesh.is_ready(now),
            public_key: core.signer.as_ref().map(|it| it.public_key().to_string()),
            clock_offset_ms: core.mesh.clock_offset_ms(),
            relays: core.mesh.atlas().relays(),
            route_changes: core.mesh.atlas().route_changes(),
            clients: edge.len(),
            regions: core.regions.len(),
            last_hop_ms: millis(core.longest_last_hop),
            delay_bound_ms: fila.bound().map(millis),
            links: core.mesh.links(),
            counts: self.counts.named(),
        }
    }

    /// Its players and game servers.
    pub fn clients(&self) -> Vec<ClientReport> {
        self.parts.edge.clients()
    }

    fn split<'a>(&'a mut self, now: Instant, host: &'a mut dyn Host) -> (&'a mut Parts, Turn<'a>) {
        let turn = Turn {
            now,
            settled: self.settled,
            dial: self.parts.core.mesh.dial(),
            settings: &self.settings,
            counts: &mut self.counts,
            host,
        };
        (&mut self.parts, turn)
    }
}

impl Service for Relay {
    fn receive(&mut self, datagram: Datagram<'_>, now: Instant, host: &mut impl Host) {
        let (parts, mut turn) = self.split(now, host);
        parts.receive(&datagram, &mut turn);
    }

    fn poll(&mut self, now: Instant, settled: Instant, host: &mut impl Host) -> Option<Instant> {
        self.settled = settled;
        let (parts, mut turn) = self.split(now, host);
        Some(parts.poll(&mut turn))
    }

    fn drain(&mut self, now: Instant, host: &mut impl Host) {
        let (parts, mut turn) = self.split(now, host);
        parts.drain(&mut turn);
    }
}
