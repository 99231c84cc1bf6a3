//! Meshes and players, in a few words.

use std::cell::RefCell;
use std::rc::Rc;
pub(crate) use std::time::Duration;

pub(crate) use fairlag_client::*;
pub(crate) use fairlag_relay::*;
pub(crate) use fairlag_simulation::{Guest, Player, Wire, World, address, keys};

pub(crate) const ARENA: Region = Region(1);

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) fn server_keys() -> Keyring {
    Key::new([9; 32]).into()
}

/// Every relay is told of the first two, and finds the rest.
pub(crate) fn settings() -> RelaySettings {
    let mut settings = RelaySettings::new(keys());
    settings.peers = vec![address(0), address(1)];
    settings.server_keys = Some(server_keys());
    // Signatures have tests of their own, and would take most of these tests' time.
    settings.signing_keys = None;
    settings
}

/// Relays whose clocks are seconds apart, once they have all found one another.
pub(crate) fn mesh(
    seed: u64,
    relays: usize,
    settings: &RelaySettings,
    wire: impl Fn(usize, usize) -> Wire,
) -> World {
    let mut world = World::new(seed);
    for relay in 0..relays {
        world.add_relay(settings.clone(), (relay as i64 * 3701) % 9000 - 4000);
        for other in 0..relay {
            world.network.set_wire(other, relay, wire(other, relay));
        }
    }
    world.run(ms(3000));
    world.run_until(|world| (0..relays).all(|relay| world.report(relay).relays == relays));
    world
}

/// A client whose clock is seconds off, and that has asked for `region`.
pub(crate) fn join(
    world: &mut World,
    relay: usize,
    wire: Wire,
    server: bool,
    region: Region,
) -> usize {
    let seed = world.network.seed();
    let client = if server {
        Client::server(seed, &server_keys())
    } else {
        Client::new(seed)
    };
    let mut player = Player::new(client);
    player.skew = ms(u64::from(seed[0]) * 40);
    player.client.subscribe(region).unwrap();
    world.add_guest(player, relay, wire)
}

/// A player in the arena at each of these relays.
pub(crate) fn seat<const N: usize>(world: &mut World, places: [(usize, Wire); N]) -> [usize; N] {
    let players = places.map(|(relay, wire)| join(world, relay, wire, false, ARENA));
    world.run_until(|world| players.iter().all(|it| world.guest(*it).is_in(ARENA)));
    world.run(ms(600));
    players
}

pub(crate) fn publish_in(
    world: &mut World,
    player: usize,
    region: Region,
    kind: Kind,
    number: u32,
) {
    let client = &mut world.guest(player).client;
    let event = GameEvent {
        kind,
        region,
        entity: client.entity(0),
        vector: None,
        payload: &number.to_be_bytes(),
    };
    client.publish(&event).unwrap();
}

pub(crate) fn publish(world: &mut World, player: usize, kind: Kind, number: u32) {
    publish_in(world, player, ARENA, kind, number);
}

pub(crate) fn number(event: &Stamped) -> Option<u32> {
    event
        .event()
        .payload
        .try_into()
        .ok()
        .map(u32::from_be_bytes)
}

/// The numbers of the events that a player has read, in order.
pub(crate) fn numbers(world: &mut World, player: usize) -> Vec<u32> {
    let events = world.guest(player).events();
    events.filter_map(|(_, event)| number(event)).collect()
}

pub(crate) fn sorted(mut numbers: Vec<u32>) -> Vec<u32> {
    numbers.sort_unstable();
    numbers
}

pub(crate) fn count(world: &mut World, relay: usize, name: &str) -> u64 {
    world.report(relay).counts[name]
}

/// Whether the datagram holds the event of that number, which must be unlike any other bytes.
pub(crate) fn carries(bytes: &[u8], number: u32) -> bool {
    bytes.windows(4).any(|it| it == number.to_be_bytes())
}

pub(crate) fn refusals(world: &mut World, player: usize) -> Vec<(u64, Refusal)> {
    let refusal = |(_, notice): &(_, Notice)| match notice {
        Notice::Refused(number, why) => Some((*number, *why)),
        _ => None,
    };
    world
        .guest(player)
        .notices
        .iter()
        .filter_map(refusal)
        .collect()
}

/// How many gaps a player has been told of.
pub(crate) fn gaps(world: &mut World, player: usize) -> usize {
    let notices = world.guest(player).notices.iter();
    notices
        .filter(|(_, it)| matches!(it, Notice::Gap { .. }))
        .count()
}

/// The numbers of the states that a player has read, sorted.
pub(crate) fn states(world: &mut World, player: usize) -> Vec<u32> {
    let state = |(_, notice): &(_, Notice)| match notice {
        Notice::State(event) => number(event),
        _ => None,
    };
    sorted(
        world
            .guest(player)
            .notices
            .iter()
            .filter_map(state)
            .collect(),
    )
}

pub(crate) type Tape = Rc<RefCell<Vec<Vec<u8>>>>;

/// Records what the `chosen` nodes send, and lets it pass or not.
pub(crate) fn record(
    world: &mut World,
    chosen: impl Fn(usize) -> bool + 'static,
    pass: bool,
) -> Tape {
    let tape = Tape::default();
    let recorder = tape.clone();
    world.network.filter = Some(Box::new(move |from, _, bytes| {
        recorder
            .borrow_mut()
            .extend(chosen(from).then(|| bytes.to_vec()));
        pass || !chosen(from)
    }));
    tape
}
