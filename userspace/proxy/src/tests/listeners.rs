//! Clients that only listen, as spectators do.

use std::time::Duration;

use fairlag_core::Path;

use super::ms;
use super::world::{GAME, World, edge_address, player_address, wire};

fn with_listeners(count: usize) -> World {
    let mut world = World::new(&[wire(20)]);
    world.edge_features.streams_to_unconfirmed = true;
    world.reconfigure();
    (0..count).for_each(|_| _ = world.join(0));
    world.run(ms(1000));
    world
}

/// Sends every seat `length` bytes, 50 times a second.
fn stream(world: &mut World, length: usize, seconds: usize) {
    for _ in 0..50 * seconds {
        for seat in world.seats.clone() {
            world.net.post(Duration::ZERO, GAME, seat, vec![0; length]);
        }
        world.run(ms(20));
    }
}

#[test]
fn listener_gets_everything_beyond_the_idle_timeout_until_icmp_refuses() {
    let mut world = with_listeners(1);
    stream(&mut world, 200, 180);
    assert_eq!(world.players[0].inbox.len(), 9000);
    let path = Path {
        port: world.net.port_at(edge_address(0)).unwrap(),
        local: edge_address(0).ip(),
        peer: player_address(0),
    };
    world.edges[0].on_unreachable(&path);
    stream(&mut world, 200, 1);
    assert_eq!(world.players[0].inbox.len(), 9000);
    world.say(0, b"still here");
    stream(&mut world, 200, 1);
    assert_eq!(world.players[0].inbox.len(), 9050);
}

#[test]
fn all_listeners_together_stay_under_the_cap_and_leave_room_for_a_newcomer() {
    let mut world = with_listeners(40);
    stream(&mut world, 1000, 9);
    let sent: usize = world.players.iter().map(|it| 1000 * it.inbox.len()).sum();
    assert!((6_000_000..10 << 20).contains(&sent), "{sent}");
    let newcomer = world.join(0);
    stream(&mut world, 1000, 1);
    assert!(world.players[newcomer].inbox.len() >= 16);
}
