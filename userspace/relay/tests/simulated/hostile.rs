//! Clients that break the rules.

use fairlag_core::Event;

use crate::rig::*;

fn lone(settings: &RelaySettings) -> (World, [usize; 2]) {
    let mut world = mesh(1, 1, settings, |_, _| Wire::CUT);
    let players = seat(&mut world, [(0, Wire::ms(5)); 2]);
    (world, players)
}

/// Records what `node` sends, and lets it pass or not.
fn tap(world: &mut World, node: usize, pass: bool) -> Tape {
    record(world, move |from| from == node, pass)
}

#[test]
fn bad_events_are_refused_by_number_and_counted_and_good_ones_still_pass() {
    let (mut world, [cheat, victim]) = lone(&settings());
    let (theirs, now) = (world.guest(victim).client.entity(0), world.now());
    let player = world.guest(cheat);
    let (time, payload) = (
        player.client.time(now + player.skew).unwrap(),
        &[0, 0, 0, 7],
    );
    let vector = |time, x| {
        Some(Vector {
            time,
            position: [0.0; 3],
            velocity: [0.0, x, 0.0],
        })
    };
    let good = GameEvent {
        kind: Kind::Superseding,
        region: ARENA,
        entity: player.client.entity(0),
        vector: vector(time, 1.0),
        payload,
    };
    let bad = [
        (
            GameEvent {
                entity: theirs,
                ..good
            },
            Refusal::NotYours,
        ),
        (
            GameEvent {
                kind: Kind::Takeover,
                ..good
            },
            Refusal::NotYours,
        ),
        (
            GameEvent {
                vector: vector(time, f32::NAN),
                ..good
            },
            Refusal::BadVector,
        ),
        (
            GameEvent {
                vector: vector(time, f32::INFINITY),
                ..good
            },
            Refusal::BadVector,
        ),
        (
            GameEvent {
                vector: vector(MeshTime::ZERO, 1.0),
                ..good
            },
            Refusal::BadVector,
        ),
        (
            GameEvent {
                region: Region(99),
                ..good
            },
            Refusal::NotSubscribed,
        ),
    ];
    let expected = bad.map(|(event, why)| (player.client.publish(&event).unwrap(), why));
    player.client.publish(&good).unwrap();
    let long = GameEvent {
        payload: &[0; MAX_PAYLOAD + 1],
        ..good
    };
    assert_eq!(player.client.publish(&long), Err(ClientError::TooLong));
    world.run(ms(100));
    assert_eq!(refusals(&mut world, cheat), expected);
    assert_eq!(numbers(&mut world, victim), [7]);
    let counts =
        ["not_yours", "bad_vector", "not_subscribed"].map(|name| count(&mut world, 0, name));
    assert_eq!(counts, [2, 3, 1]);
}

#[test]
fn largest_event_with_the_longest_seal_fits_a_frame() {
    let mut settings = settings();
    settings.signing_keys = Some(keys());
    let (mut world, [sender, receiver]) = lone(&settings);
    let now = world.now();
    let player = world.guest(sender);
    let time = player.client.time(now + player.skew).unwrap();
    let event = GameEvent {
        kind: Kind::Plain,
        region: ARENA,
        entity: player.client.entity(0),
        vector: Some(Vector {
            time,
            position: [0.0; 3],
            velocity: [0.0; 3],
        }),
        payload: &[1; MAX_PAYLOAD],
    };
    for _ in 0..16 {
        player.client.publish(&event).unwrap();
    }
    world.run(ms(100));
    let lengths = world
        .guest(receiver)
        .events()
        .map(|(_, it)| it.as_bytes().len());
    assert_eq!(
        Vec::from_iter(lengths),
        [35 + 50 + MAX_PAYLOAD + 68 + 128; 16]
    );
}

#[test]
fn flood_of_subscriptions_is_refused_beyond_the_limit_and_so_is_churn() {
    let (mut world, [flooder, _]) = lone(&settings());
    for region in 100..1100 {
        world
            .guest(flooder)
            .client
            .subscribe(Region(region))
            .unwrap();
    }
    world.run(ms(1000));
    assert_eq!(world.report(0).regions, 64);
    assert_eq!(count(&mut world, 0, "too_many_subscriptions"), 1000 - 63);

    world.guest(flooder).client.unsubscribe(ARENA).unwrap();
    for region in 2000..4000 {
        world
            .guest(flooder)
            .client
            .subscribe(Region(region))
            .unwrap();
        world
            .guest(flooder)
            .client
            .unsubscribe(Region(region))
            .unwrap();
        world.run(ms(1));
    }
    assert!(world.report(0).regions < 64 + 3 * 128 + 2);
}

#[test]
fn player_over_the_rate_is_slowed_and_loses_nothing() {
    let mut settings = settings();
    settings.max_rate = 100;
    let (mut world, [hasty, other]) = lone(&settings);
    (0..400).for_each(|number| publish(&mut world, hasty, Kind::Plain, number));
    world.run(ms(1000));
    assert!((150..=201).contains(&numbers(&mut world, other).len()));
    world.run(ms(4000));
    assert_eq!(numbers(&mut world, other), Vec::from_iter(0..400));
    assert!(world.network.noted(Event::OverRate) > 0);
}

#[test]
fn fast_sender_keeps_its_rate_after_a_lost_frame() {
    let (mut world, [receiver, _]) = lone(&settings());
    let sender = join(&mut world, 0, Wire::ms(50), false, ARENA);
    world.run(ms(1000));
    for tick in 0..200 {
        tap(&mut world, sender, tick != 10);
        (0..18).for_each(|it| publish(&mut world, sender, Kind::Plain, tick * 18 + it));
        world.run(ms(10));
    }
    world.run(ms(100));
    assert_eq!(numbers(&mut world, receiver).len(), 200 * 18);
}

#[test]
fn reports_of_other_players_vectors_do_not_use_up_a_players_rate() {
    let mut settings = settings();
    (settings.vectors, settings.max_rate) = (Vectors::Broadcast(1.0), 100);
    let (mut world, [player, _]) = lone(&settings);
    let server = join(&mut world, 0, Wire::ms(1), true, ARENA);
    world.run(ms(500));
    for _ in 0..1000 {
        let (now, server) = (world.now(), world.guest(server));
        let event = GameEvent {
            kind: Kind::Superseding,
            region: ARENA,
            entity: server.client.entity(0),
            vector: Some(Vector {
                time: server.client.time(now + server.skew).unwrap(),
                position: [0.0; 3],
                velocity: [1.0; 3],
            }),
            payload: &[],
        };
        server.client.publish(&event).unwrap();
        world.run(ms(2));
    }
    publish(&mut world, player, Kind::Plain, 7);
    world.run(ms(20));
    assert_eq!(numbers(&mut world, server), [7]);
}

#[test]
fn server_whose_key_is_removed_loses_its_session() {
    let (mut world, _) = lone(&settings());
    let server = join(&mut world, 0, Wire::ms(1), true, ARENA);
    for (keys, clients) in [(server_keys(), 3), (keys(), 2)] {
        world.run(ms(500));
        let (mut settings, now) = (settings(), world.now());
        settings.server_keys = Some(keys);
        world.relay(0).reconfigure(settings, now);
        world.run(ms(300));
        assert_eq!(world.report(0).clients, clients);
    }
    world.run(ms(3000));
    let notices = &world.guest(server).notices;
    assert_eq!(notices.last().unwrap().1, Notice::WrongKey);
}

#[test]
fn full_relay_refuses_players_but_not_servers_and_a_wrong_server_key_is_told() {
    let mut settings = settings();
    settings.limits.max_players = 2;
    let (mut world, _) = lone(&settings);
    let [player, server] =
        [false, true].map(|server| join(&mut world, 0, Wire::ms(1), server, ARENA));
    let impostor = world.add_guest(
        Player::new(Client::server([1; 32], &keys())),
        0,
        Wire::ms(1),
    );
    world.run(ms(500));
    assert_eq!(world.guest(player).notices[0].1, Notice::Full);
    assert_eq!(world.guest(impostor).notices[0].1, Notice::WrongKey);
    assert!(world.guest(server).is_in(ARENA));
    assert_eq!(world.report(0).clients, 3);
}

#[test]
fn spoofed_address_gets_no_stream_and_no_more_bytes_than_were_sent() {
    let (mut world, [sender, _]) = lone(&settings());
    let victim = join(&mut world, 0, Wire::ms(5), false, ARENA);
    world.kill(victim);
    let attacker = join(&mut world, 0, Wire::ms(5), false, ARENA);
    let tape = tap(&mut world, attacker, true);
    world.run(ms(600));
    world.network.take_traffic();
    // All that worked from its own address, cookie and token included.
    for bytes in tape.take() {
        world.network.forge(victim, 0, &bytes);
    }
    for number in 0..50 {
        publish(&mut world, sender, Kind::Plain, number);
        world.run(ms(20));
    }
    let traffic = world.network.take_traffic();
    assert_eq!(traffic[&(0, victim)], (1, 28 + 28));
    assert_eq!(numbers(&mut world, attacker).len(), 50);
    assert!(
        world.network.noted(Event::Forged) > 0 && world.network.noted(Event::UnknownSession) > 0
    );
}

#[test]
fn damaged_datagrams_of_a_real_session_cause_no_panic_and_disturb_no_one_else() {
    let mut settings = settings();
    settings.vectors = Vectors::Scheduled;
    settings.local_lag = true;
    let (mut world, [vandal, honest]) = lone(&settings);
    let (mut random, tape) = (
        fastrand::Rng::with_seed(2006),
        tap(&mut world, vandal, false),
    );
    for number in 0..300 {
        publish(&mut world, honest, Kind::Correlated, number);
        publish_in(&mut world, vandal, ARENA, Kind::Superseding, u32::MAX);
        world.run(ms(5));
        let filter = world.network.filter.take();
        for original in tape.take() {
            for _ in 0..20 {
                let mut bytes = original.clone();
                for _ in 0..random.usize(1..4) {
                    bytes[random.usize(2..original.len())] =
                        [0, 1, 0xff, random.u8(..)][random.usize(..4)];
                }
                bytes.truncate(random.usize(..original.len() * 4));
                world.network.forge(vandal, 0, &bytes);
            }
        }
        world.network.filter = filter;
    }
    world.run(ms(500));
    let id = world.guest(honest).client.entity(0).owner;
    let own = world
        .guest(honest)
        .events()
        .filter(|(_, it)| it.event().entity.owner == id);
    assert_eq!(
        Vec::from_iter(own.filter_map(|(_, it)| number(it))),
        Vec::from_iter(0..300)
    );
    assert!(count(&mut world, 0, "bad_header") > 0 && world.network.noted(Event::Malformed) > 0);
}
