//! Matches that hold more than fairness needs, with `--min-wait`, or nothing, with `--observe`.

use std::collections::BTreeMap;

use fairlag_core::Service;

use super::ms;
use super::world::{World, wire};
use crate::LatePolicy;

#[test]
fn min_wait_gives_one_ping_from_the_handshake_on_whoever_comes_and_goes() {
    let mut world = World::new(&[10, 120].map(wire));
    world.server_features.min_wait = ms(150);
    world.reconfigure();
    world.run(ms(1000));
    let said = world.net.now;
    world.join(0);
    world.tick = Some(ms(50));
    world.run(ms(2000));
    // The answer's 5 ms complete the round trip.
    assert_eq!(world.inbox[0].0 - said, ms(145));
    let far = world.join(1);
    world.run(ms(4000));
    world.players[far].reaction = None;
    world.run(ms(3000));
    world.pause();
    assert!(world.delay(0.0) >= ms(149), "{:?}", world.delay(0.0));
    assert!(world.delay(1.0) <= ms(151), "{:?}", world.delay(1.0));
    assert_eq!((world.fairness(), world.lost()), (1.0, 0));
}

#[test]
fn min_wait_under_the_farthest_round_trip_costs_nothing_and_drains() {
    let mut world = World::playing(&[10, 120].map(wire), 2);
    world.server_features.min_wait = ms(60);
    world.reconfigure();
    world.run(ms(2000));
    assert!(world.delay(1.0) < ms(123), "{:?}", world.delay(1.0));
    world.server_features.min_wait = ms(250);
    world.reconfigure();
    world.run(ms(1000));
    world.server.drain(world.net.now, &mut world.net);
    assert_eq!(world.server.report().queued_bytes, Some(0));
}

#[test]
fn observer_holds_nothing_and_counts_the_races_as_the_game_saw_them() {
    let mut world = World::playing(&[10, 30].map(wire), 2);
    world.server_features.observe = true;
    world.server_settings.late = LatePolicy::Drop;
    world.reconfigure();
    world.run(ms(20_000));
    world.pause();
    assert_eq!(world.lost(), 0);

    let mut races = BTreeMap::<_, Vec<_>>::new();
    for reaction in &world.reactions {
        races.entry(reaction.tick).or_default().push(reaction);
    }
    let mut lost = [0; 4];
    for race in races.values() {
        let fastest = race.iter().min_by_key(|it| it.moment).unwrap();
        lost[fastest.player] += u64::from(fastest.player != race[0].player);
    }
    let observed = world.server.details().observed.unwrap();
    let players = world.server.observed_players();
    assert_eq!(observed.races, races.len() as u64);
    assert!(lost[2] > 50 && observed.decided_by_ping.abs_diff(lost.iter().sum()) <= 2);
    for (player, lost) in players.iter().zip(lost) {
        assert!(
            player.lost_to_ping.abs_diff(lost) <= 1,
            "{player:?}, {lost}"
        );
    }
    assert!(
        (20.0..23.0).contains(&players[0].would_hold_ms),
        "{players:?}"
    );
    assert!(players[3].would_hold_ms < 3.0, "{players:?}");
    assert!(world.delay(0.45) < ms(11) && world.delay(0.99) < ms(31));
}
