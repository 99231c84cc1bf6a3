//! A relay's sessions, in both directions. A script alters the datagrams of a client that is in
//! mid-game, and those of its relay. Nothing may panic or spin, and another player loses nothing.

#![no_main]

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use fairlag_client::{Client, GameEvent, Grant, Kind, Region, Stamped, Token, Vector};
use fairlag_relay::{RelaySettings, Vectors};
use fairlag_simulation::{Guest, Player, Wire, World, keys};

const RELAY: usize = 0;
const ARENA: Region = Region(1);
const STEP: Duration = Duration::from_millis(10);
/// Keeps a run short.
const MAX_STEPS: usize = 40;

/// Offsets in a datagram, and the bits to flip there.
type Damage = Vec<(u8, u8)>;

fn publish(world: &mut World, player: usize, kind: Kind) {
    let now = world.now();
    let client = &mut world.guest(player).client;
    let vector = client.time(now).map(|time| Vector {
        time,
        position: [0.0; 3],
        velocity: [1.0; 3],
    });
    let event = GameEvent {
        kind,
        region: ARENA,
        entity: client.entity(0),
        vector: vector.filter(|_| kind == Kind::Superseding),
        payload: b"move",
    };
    // A client whose session was damaged may refuse.
    let _ = client.publish(&event);
}

fn client(seed: u8, has_token: bool) -> Client {
    if !has_token {
        return Client::new([seed; 32]);
    }
    let never = SystemTime::UNIX_EPOCH + Duration::from_secs(u32::MAX.into());
    let mut grant = Grant::new(seed.to_string(), never);
    grant.read.push(0..=9);
    grant.write.push(0..=9);
    let token = Token::issue(&keys(), &grant, [seed; 32]).expect("the grant is sound");
    Client::with_token(token, [seed; 32])
}

fn damaged(mut bytes: Vec<u8>, damage: &Damage, cut: u8) -> Vec<u8> {
    let length = bytes.len();
    for &(at, bits) in damage {
        bytes[usize::from(at) % length] ^= bits;
    }
    bytes.truncate(length.saturating_sub(cut.into()));
    bytes
}

libfuzzer_sys::fuzz_target!(|script: Vec<(bool, Damage, u8)>| {
    let mut settings = RelaySettings::new(keys());
    (settings.vectors, settings.signing_keys) = (Vectors::Scheduled, None);
    settings.local_lag = script.len().is_multiple_of(2);
    let has_tokens = script.len().is_multiple_of(3);
    settings.token_keys = has_tokens.then(keys);
    let mut world = World::new(1);
    world.add_relay(settings, 0);
    let [vandal, honest] = [1, 2].map(|seed| {
        let mut player = Player::new(client(seed, has_tokens));
        player.client.subscribe(ARENA).expect("the client is new");
        world.add_guest(player, RELAY, Wire::ms(1))
    });
    world.run_until(|world| world.guest(vandal).is_in(ARENA) && world.guest(honest).is_in(ARENA));

    let tape = Rc::new(RefCell::new(Vec::new()));
    let recorder = Rc::clone(&tape);
    world.network.filter = Some(Box::new(move |from, to, bytes| {
        let taken = from == vandal || to == vandal;
        (recorder.borrow_mut()).extend(taken.then(|| (from, bytes.to_vec())));
        !taken
    }));
    let script = &script[..script.len().min(MAX_STEPS)];
    for (upstream, damage, cut) in script {
        publish(&mut world, vandal, Kind::Superseding);
        publish(&mut world, honest, Kind::Correlated);
        world.run(STEP);
        let (filter, now) = (world.network.filter.take(), world.now());
        for (from, mut bytes) in tape.take() {
            if *upstream == (from == vandal) {
                bytes = damaged(bytes, damage, *cut);
            }
            if from == vandal {
                world.network.forge(vandal, RELAY, &bytes);
            } else {
                world.guest(vandal).receive(&bytes, now);
            }
        }
        world.network.filter = filter;
    }
    world.run(50 * STEP);

    let player = world.guest(honest);
    let id = player.client.entity(0).owner;
    let is_own = |(_, event): &(_, &Stamped)| event.sender() == id;
    assert_eq!(player.events().filter(is_own).count(), script.len());
});
