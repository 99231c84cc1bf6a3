//! The messages between relays. Two relays are in mid-game, and a broken peer that has the key sends
//! the first whatever a script says, also in the second's name. Nothing may panic or spin.

#![no_main]

use std::net::SocketAddr;
use std::time::Duration;

use fairlag_client::{Client, GameEvent, Kind, Region};
use fairlag_core::{Datagram, Event, Host, Instant, Path, Port};
use fairlag_relay::RelaySettings;
use fairlag_simulation::{Guest, Player, Wire, World, address, keys};
use fairlag_tunnel::internal::Dialer;

const ARENA: Region = Region(1);
const STEP: Duration = Duration::from_millis(10);
/// Keeps a run short.
const MAX_STEPS: usize = 30;

/// The first byte of a routed message, and the mark of a tree that ends at its receiver.
const ROUTED: u8 = 4;
const FOR_RECEIVER: [u8; 2] = [0x80, 0];

/// A relay's term in its first region is below this, since only a few adverts come before it.
const LIKELY_TERMS: u8 = 8;

enum Node {
    Player(Box<Player>),
    /// The broken peer, and the messages that it has yet to send.
    Peer(Box<Dialer>, Vec<Vec<u8>>),
}

struct Outlet<'a>(&'a mut dyn FnMut(&[u8]));

impl Host for Outlet<'_> {
    fn send(&mut self, _: &Path, bytes: &[u8]) {
        self.0(bytes);
    }

    fn open(&mut self, _: SocketAddr) -> Option<Port> {
        None
    }

    fn close(&mut self, _: Port) {}

    fn note(&mut self, _: Event, _: SocketAddr) {}
}

fn path() -> Path {
    Path {
        port: Port(0),
        local: address(0).ip(),
        peer: address(0),
    }
}

impl Guest for Node {
    fn receive(&mut self, bytes: &[u8], now: Instant) {
        match self {
            Self::Player(player) => player.receive(bytes, now),
            Self::Peer(dialer, _) => {
                let datagram = Datagram {
                    path: path(),
                    arrived: now,
                    bytes,
                };
                dialer.receive(&datagram, now, &mut Outlet(&mut |_| ()));
            }
        }
    }

    fn poll(&mut self, now: Instant, send: &mut dyn FnMut(&[u8])) -> Instant {
        match self {
            Self::Player(player) => player.poll(now, send),
            Self::Peer(dialer, messages) => {
                let mut outlet = Outlet(send);
                for message in messages.drain(..) {
                    dialer.send(&[], &message, now, &mut outlet);
                }
                dialer.poll(now, now, &mut outlet)
            }
        }
    }
}

libfuzzer_sys::fuzz_target!(|script: Vec<(u8, u8, Vec<u8>)>| {
    let mut settings = RelaySettings::new(keys());
    settings.peers = vec![address(0)];
    settings.signing_keys = None;
    settings.local_lag = script.len().is_multiple_of(2);
    let mut world = World::new(1);
    let relays = [0, 1].map(|_| world.add_relay(settings.clone(), 0));
    world.network.set_wire(0, 1, Wire::ms(5));
    let players = relays.map(|relay| {
        let mut player = Player::new(Client::new([relay as u8; 32]));
        player.client.subscribe(ARENA).expect("the client is new");
        world.add_guest(Node::Player(player.into()), relay, Wire::ms(1))
    });
    let dialer = Dialer::new(path(), keys(), [3; 32]);
    let peer = world.add_guest(Node::Peer(dialer.into(), Vec::new()), 0, Wire::ms(1));
    world.run(250 * STEP);
    let [first, second] =
        relays.map(|relay| hex::decode(world.report(relay).id).expect("it is hex"));

    for (step, (form, term, body)) in script.iter().take(MAX_STEPS).enumerate() {
        let kinds = [Kind::Superseding, Kind::Correlated, Kind::Action];
        if let Node::Player(player) = world.guest(players[step % 2]) {
            let client = &mut player.client;
            let event = GameEvent {
                kind: kinds[step % kinds.len()],
                region: ARENA,
                entity: client.entity(0),
                vector: None,
                payload: b"move",
            };
            client.publish(&event).expect("few requests wait");
            client
                .subscribe_with_state(ARENA)
                .expect("few requests wait");
        }
        // The body is a whole message, a probe, an advert, or a region message of some kind.
        let message = match form % 16 {
            0 => body.clone(),
            13 => [&[1], &second[..], body].concat(),
            14 => [&[2], &second[..], body].concat(),
            kind => {
                let region = [kind, 0, 0, 0, 1, 0, 0, 0, term % LIKELY_TERMS];
                [&[ROUTED], &first[..], &FOR_RECEIVER, &second, &region, body].concat()
            }
        };
        if let Node::Peer(_, messages) = world.guest(peer) {
            messages.push(message);
        }
        world.run(STEP);
    }
    world.run(30 * STEP);
});
