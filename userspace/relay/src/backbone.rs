//! The side of a relay that faces other relays, and on which clients' requests act.
//!
//! It stamps clients' events, signs them in batches, and publishes them in their regions. No event
//! is stamped earlier than a *watermark* that its region has been sent. A watermark is a promise to
//! the other relays, which lets them deliver the correlated events from before that time.

use std::time::Duration;

use fairlag_client::internal::{EntityKey, Signer, Stamp, UnsignedEvent, sign_all};
use fairlag_client::{GameEvent, Kind, MeshTime, PlayerId};
use fairlag_core::internal::sooner;
use fairlag_core::{Datagram, Instant};

use crate::context::PollContext;
use crate::dead_reckoning::{VectorHolds, VectorScheduler};
use crate::mesh::Mesh;
use crate::region::{Regions, StreamEvent};
use crate::settings::RelaySettings;

/// Who a client is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Identity {
    pub(crate) player: PlayerId,
    /// Whether it has shown the server key, or a server's token.
    pub(crate) is_server: bool,
}

/// What travels through the mesh with an event, outside its signature.
struct Envelope {
    watermark: MeshTime,
    holds: Option<VectorHolds>,
}

pub(crate) struct Backbone {
    pub(crate) mesh: Mesh,
    pub(crate) regions: Regions,
    pub(crate) vectors: VectorScheduler,
    pub(crate) signer: Option<Signer>,
    /// The events stamped since the last poll. They wait so that they can share signatures.
    unsigned: Vec<UnsignedEvent>,
    /// The envelope of each event in `unsigned`.
    envelopes: Vec<Envelope>,
}

fn signer(settings: &RelaySettings) -> Option<Signer> {
    let keys = settings.signing_keys.as_ref();
    keys.map(|keys| Signer::new(keys.preferred()))
}

impl Backbone {
    pub(crate) fn new(mesh: Mesh, settings: &RelaySettings) -> Self {
        Self {
            vectors: VectorScheduler::new(mesh.id().0),
            mesh,
            regions: Regions::default(),
            signer: signer(settings),
            unsigned: Vec::new(),
            envelopes: Vec::new(),
        }
    }

    pub(crate) fn reconfigure(&mut self, settings: &RelaySettings, now: Instant) {
        self.mesh.reconfigure(settings.keys.clone(), now);
        self.signer = signer(settings);
    }

    /// Takes a datagram from another relay.
    pub(crate) fn receive(&mut self, datagram: &Datagram, cx: &mut PollContext) {
        self.mesh.receive(datagram, cx, |mesh, origin, bytes, cx| {
            self.regions
                .receive(origin, bytes, datagram.arrived, mesh, cx)
        });
    }

    /// Stamps an event with the time `made`, or the earliest after it that its region's watermarks
    /// allow, and returns that time. The event is published in the next poll.
    pub(crate) fn stamp(
        &mut self,
        event: &GameEvent,
        sender: Identity,
        made: MeshTime,
        arrived: Instant,
        cx: &mut PollContext,
    ) -> MeshTime {
        let Some((id, watermark)) =
            self.regions
                .assign_id(event.region, self.mesh.id(), made, arrived, cx)
        else {
            return made;
        };
        let vector = event.vector.filter(|_| event.kind == Kind::Superseding);
        let holds = vector.and_then(|vector| {
            let rule = cx.settings.vectors;
            self.vectors
                .plan(EntityKey::of(event), id.time, vector, rule, cx.counters)
        });
        let stamp = Stamp {
            id,
            sender: sender.player,
            from_server: sender.is_server,
        };
        self.unsigned.push(UnsignedEvent::new(stamp, event));
        self.envelopes.push(Envelope { watermark, holds });
        id.time
    }

    /// Signs the events that have been stamped, and sends them to their regions.
    pub(crate) fn sign_and_publish(&mut self, cx: &mut PollContext) {
        let events = sign_all(std::mem::take(&mut self.unsigned), self.signer.as_ref());
        for (event, Envelope { watermark, holds }) in events.zip(self.envelopes.drain(..)) {
            let event = StreamEvent {
                event,
                watermark,
                holds,
            };
            self.regions.publish(event, &mut self.mesh, cx);
        }
    }

    /// Updates the routes, publishes the stamped events, and lets the regions do what is due.
    /// `slowest_stream` goes into this relay's adverts.
    pub(crate) fn poll(&mut self, slowest_stream: Duration, cx: &mut PollContext) {
        let changes = self.mesh.update(slowest_stream, cx);
        self.regions.apply_changes(&changes, &self.mesh, cx);
        self.sign_and_publish(cx);
        self.regions.poll(&mut self.mesh, cx);
    }

    /// When the regions or the unsigned events next need a poll.
    pub(crate) fn next_due(&self, now: Instant) -> Option<Instant> {
        let unsigned_due = (!self.unsigned.is_empty()).then_some(now);
        sooner(self.regions.next_due(), unsigned_due)
    }
}
