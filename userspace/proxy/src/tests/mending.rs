//! Lost actions, silent links and dead games.

use std::time::Duration;

use fairlag_core::Path;

use super::ms;
use super::network::Wire;
use super::world::{GAME, SERVER, World, edge_address, wire};
use crate::details::GameFault;

/// A minute of play at 50 Hz on paths that lose 1% each way.
fn lossy_match(round_trips: &[u64], each: usize, jitter_ms: u64, repair: bool) -> World {
    let lossy = |round_trip: &u64| Wire {
        loss: 0.01,
        jitter: ms(jitter_ms),
        ..wire(*round_trip)
    };
    let mut world = World::playing(&Vec::from_iter(round_trips.iter().map(lossy)), each);
    world.edge_features.repair = repair;
    world.reconfigure();
    world.run(ms(1000));
    world.pause();
    world.forget();
    world.tick = Some(ms(20));
    world.run(ms(60_000));
    world.pause();
    world
}

#[test]
fn one_percent_of_loss_costs_under_a_thousandth_of_the_actions_and_no_time() {
    for (round_trips, each, jitter_ms) in
        [(&[10, 120][..], 2, 0), (&[10, 120], 2, 5), (&[80], 1, 0)]
    {
        let [plain, mended] = [false, true].map(|it| lossy_match(round_trips, each, jitter_ms, it));
        let share = |world: &World| world.lost() as f64 / world.reactions.len() as f64;
        let [before, after] = [&plain, &mended].map(|it| (share(it), it.delay(0.5)));
        println!("{round_trips:?} ms, jitter {jitter_ms} ms: {before:?} became {after:?}");
        assert!(before.0 > 0.005 && after.0 <= 0.001);
        // The two matches have different random reactions.
        assert!(after.1 <= before.1 + Duration::from_micros(100));
        assert!(each == 1 || mended.fairness() >= plain.fairness() - 0.002);
    }
}

#[test]
fn first_datagram_is_mended_together_with_its_join() {
    let mut world = World::new(&[wire(20)]);
    world.run(ms(1510));
    world.wire(0).loss = 1.0;
    world.join(0);
    world.run(ms(1));
    world.wire(0).loss = 0.0;
    world.run(ms(1000));
    assert_eq!(world.inbox.len(), 1);
}

#[test]
fn link_that_is_dead_from_one_port_is_rebuilt_from_another_and_the_seats_stay() {
    let mut world = World::playing(&[10, 120].map(wire), 2);
    for _ in 0..2 {
        let is_upstream =
            |it: &&std::net::SocketAddr| it.ip() == edge_address(1).ip() && **it != edge_address(1);
        world.net.black_hole = world.net.ports.values().find(is_upstream).copied();
        // The server proxy is heard until it forgets the link, which takes 10 s.
        world.run(ms(19_000));
        assert_eq!(world.edges[1].report(world.net.now).links, 0);
        world.run(ms(4000));
        world.pause();
        world.forget();
        world.run(ms(2000));
        world.pause();
        assert!(world.players.iter().all(|player| player.reacted == 40));
        assert_eq!((world.seats.len(), world.lost()), (4, 0));
        assert_eq!(world.fairness(), 1.0);
    }
}

#[test]
fn game_that_ignores_or_refuses_its_players_is_reported_at_both_proxies_until_it_answers() {
    let mut world = World::playing(&[wire(20)], 1);
    let faults = |world: &mut World| {
        world.run(ms(1000));
        let now = world.net.now;
        [world.server.game_fault(now), world.edges[0].game_fault(now)]
    };
    world.tick = None;
    for _ in 0..10 {
        world.run(ms(6000));
        world.say(0, b"a scan");
        assert_eq!(faults(&mut world), [None; 2]);
    }
    for _ in 0..4 {
        world.say(0, b"connect");
        world.run(ms(1000));
    }
    assert_eq!(faults(&mut world), [Some(GameFault::NotAnswering); 2]);
    let path = Path {
        port: world.net.port_at(world.seats[0]).unwrap(),
        local: SERVER.ip(),
        peer: GAME,
    };
    world.server.on_unreachable(&path, world.net.now);
    assert_eq!(faults(&mut world), [Some(GameFault::NotListening); 2]);
    world.tick = Some(ms(50));
    assert_eq!(faults(&mut world), [None; 2]);
}
