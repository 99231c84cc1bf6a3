//! Nothing is lost in silence, and a newcomer can catch up.

use crate::rig::*;

fn pair() -> (World, [usize; 2]) {
    let mut world = mesh(1, 2, &settings(), |_, _| Wire::ms(20));
    let players = seat(&mut world, [(0, Wire::ms(5)), (1, Wire::ms(5))]);
    (world, players)
}

fn partition(world: &mut World, seconds: u64, meanwhile: impl FnOnce(&mut World)) {
    world.network.set_wire(0, 1, Wire::CUT);
    meanwhile(world);
    world.run(Duration::from_secs(seconds));
    world.network.set_wire(0, 1, Wire::ms(20));
    world.run(ms(5000));
}

fn put_state(world: &mut World, player: usize, entity: u32, number: u32) {
    let client = &mut world.guest(player).client;
    let event = GameEvent {
        kind: Kind::Superseding,
        region: ARENA,
        entity: client.entity(entity),
        vector: None,
        payload: &number.to_be_bytes(),
    };
    client.publish(&event).unwrap();
}

/// Has a client ask for the arena's state. Returns that, and whether it is complete.
fn ask_for_state(world: &mut World, player: usize) -> (Vec<u32>, bool) {
    world.guest(player).notices.clear();
    world
        .guest(player)
        .client
        .subscribe_with_state(ARENA)
        .unwrap();
    let end = |world: &mut World| {
        world
            .guest(player)
            .notices
            .iter()
            .find_map(|(_, it)| match it {
                Notice::StateEnd { complete, .. } => Some(*complete),
                _ => None,
            })
    };
    world.run_until(|world| end(world).is_some());
    (states(world, player), end(world) == Some(true))
}

fn newcomer(world: &mut World, relay: usize) -> usize {
    let client = Client::new(world.network.seed());
    world.add_guest(Player::new(client), relay, Wire::ms(5))
}

#[test]
fn partition_of_any_length_delivers_an_event_or_tells_of_the_gap() {
    for seconds in [1, 3, 5, 7, 8, 9, 10, 11, 15, 30, 90] {
        let (mut world, [sender, receiver]) = pair();
        partition(&mut world, seconds, |world| put_state(world, sender, 0, 7));
        let is_delivered = numbers(&mut world, receiver) == [7];
        let is_told = gaps(&mut world, receiver) > 0;
        assert!(is_delivered || is_told, "{seconds} s");
        assert!(seconds > 5 || (is_delivered && !is_told), "{seconds} s");
        assert_eq!(
            ask_for_state(&mut world, receiver),
            (vec![7], true),
            "{seconds} s"
        );
    }
}

#[test]
fn gap_is_told_if_the_far_side_joined_or_left_during_the_partition() {
    let mut world = mesh(1, 2, &settings(), |_, _| Wire::ms(20));
    let [receiver] = seat(&mut world, [(1, Wire::ms(5))]);
    partition(&mut world, 1, |world| {
        let [sender] = seat(world, [(0, Wire::ms(5))]);
        publish(world, sender, Kind::Plain, 1);
    });
    assert!(numbers(&mut world, receiver) == [1] || gaps(&mut world, receiver) > 0);

    let mut world = mesh(1, 2, &settings(), |_, _| Wire::ms(20));
    let [receiver] = seat(&mut world, [(1, Wire::ms(5))]);
    partition(&mut world, 12, |world| {
        world.run(ms(3000));
        let [sender] = seat(world, [(0, Wire::ms(5))]);
        publish(world, sender, Kind::Plain, 1);
    });
    assert_eq!(
        (numbers(&mut world, receiver), gaps(&mut world, receiver)),
        (vec![], 1)
    );

    let (mut world, [sender, receiver]) = pair();
    partition(&mut world, 12, |world| {
        publish(world, sender, Kind::Plain, 1);
        world.guest(sender).client.unsubscribe(ARENA).unwrap();
    });
    assert!(gaps(&mut world, receiver) > 0);
}

#[test]
fn restart_is_a_gap_to_its_clients_and_a_clean_stop_is_none_to_the_others() {
    let (mut world, [near, far]) = pair();
    world.stop(1);
    world.run(ms(500));
    put_state(&mut world, near, 0, 7);
    world.start(1, settings(), 0);
    world.run(ms(20_000));
    assert_eq!([near, far].map(|it| gaps(&mut world, it)), [0, 1]);
    assert_eq!(ask_for_state(&mut world, far), (vec![7], true));

    world.kill(1);
    world.run(ms(10_000));
    assert_eq!(gaps(&mut world, near), 1);
}

#[test]
fn newcomer_gets_each_entitys_latest_state_even_at_a_relay_that_was_not_there() {
    let lossy = Wire {
        loss: 0.1,
        ..Wire::ms(20)
    };
    let mut world = mesh(1, 3, &settings(), |_, _| lossy);
    let server = join(&mut world, 0, Wire::ms(1), true, ARENA);
    for round in 0..2 {
        (0..2000).for_each(|it| put_state(&mut world, server, it, round * 2000 + it));
    }
    publish(&mut world, server, Kind::Plain, 9999);
    world.run(ms(3000));
    // This relay joins later, and has none of them until someone asks.
    let [silent] = seat(&mut world, [(1, Wire::ms(5))]);
    for relay in [0, 2, 1] {
        let player = newcomer(&mut world, relay);
        let (states, complete) = ask_for_state(&mut world, player);
        assert!(
            states == Vec::from_iter(2000..4000) && complete,
            "{} at {relay}",
            states.len()
        );
    }
    assert_eq!(states(&mut world, silent), []);
}

#[test]
fn state_beyond_the_limits_is_counted_and_marked_incomplete() {
    let (mut world, [greedy, modest]) = pair();
    (0..300).for_each(|it| put_state(&mut world, greedy, it, it));
    world.run(ms(1000));
    put_state(&mut world, modest, 0, 1000);
    world.run(ms(100));
    let (states, complete) = ask_for_state(&mut world, modest);
    assert_eq!(
        (states.len(), states.last(), complete),
        (257, Some(&1000), false)
    );
    assert_eq!(count(&mut world, 0, "too_many_states"), 44);

    let server = join(&mut world, 0, Wire::ms(1), true, ARENA);
    (0..5000).for_each(|it| put_state(&mut world, server, it, 2000 + it));
    world.run(ms(2000));
    let (states, _) = ask_for_state(&mut world, modest);
    assert!((3584..=4096).contains(&states.len()) && states.last() == Some(&6999));
}

fn serve(world: &mut World, relay: usize) -> usize {
    let server = join(world, relay, Wire::ms(1), true, ARENA);
    world.guest(server).client.take_over(ARENA).unwrap();
    world.run(ms(1000));
    server
}

#[test]
fn server_takes_its_region_back_after_a_restart_unless_another_has_it() {
    let (mut world, [player, _]) = pair();
    let server = serve(&mut world, 1);
    world.start(1, settings(), 0);
    world.run(ms(6000));
    publish(&mut world, player, Kind::Action, 1);
    world.run(ms(1000));
    assert_eq!(numbers(&mut world, server), [1]);

    world.kill(1);
    let standby = serve(&mut world, 0);
    world.start(1, settings(), 0);
    world.run(ms(6000));
    publish(&mut world, player, Kind::Action, 2);
    world.run(ms(1000));
    assert_eq!(
        [server, standby].map(|it| numbers(&mut world, it)),
        [[1], [2]]
    );
    let last = &world.guest(server).notices.last().unwrap().1;
    assert!(matches!(last, Notice::State(it) if it.event().kind == Kind::Takeover));
}

#[test]
fn each_action_reaches_a_server_or_is_counted_once() {
    for relay in [0, 1] {
        let (mut world, [player, _]) = pair();
        let act = |world: &mut World, count: u32| {
            for number in 0..count {
                publish(world, player, Kind::Action, number);
                world.run(ms(100));
            }
            world.run(ms(15_000));
            [0, 1]
                .map(|it| crate::rig::count(world, it, "no_server"))
                .iter()
                .sum::<u64>()
        };
        assert_eq!(act(&mut world, 5), 5);
        let server = serve(&mut world, relay);
        assert_eq!(act(&mut world, 20), 5);
        assert_eq!(numbers(&mut world, server).len(), 20);
        // Its session outlives it by ten seconds.
        world.kill(server);
        assert_eq!(act(&mut world, 150), 155);
    }
}
