//! The sender pays for a flood.

use crate::rig::*;

/// The numbers of the light player's events begin here.
const LIGHT: u32 = 1 << 30;
const QUIET: Region = Region(2);

/// The ways in which a subscriber can take 500 events a second.
#[derive(Clone, Copy, Debug)]
enum Reader {
    Paced,
    DefaultWindow,
    SmallWindow,
}

fn add_reader(world: &mut World, relay: usize, reader: Reader, work: Duration) -> usize {
    let node = join(world, relay, Wire::ms(10), false, ARENA);
    let player = world.guest(node);
    match reader {
        Reader::Paced => player.client.set_pace(work),
        Reader::DefaultWindow => player.work = work,
        Reader::SmallWindow => {
            player.work = work;
            player.client.set_window(32);
        }
    }
    node
}

fn two_relays() -> World {
    mesh(1, 2, &settings(), |_, _| Wire::ms(40))
}

/// For 17 s, calls `flood` every 5 ms while `light` publishes 85 events in `region`. Returns how long
/// each of those took to be read.
fn delays(
    world: &mut World,
    [light, reader]: [usize; 2],
    region: Region,
    mut flood: impl FnMut(&mut World, u32),
) -> Vec<Duration> {
    world.run(ms(2000));
    let start = world.now();
    for tick in 0..85 * 40 {
        flood(world, tick);
        if tick % 40 == 0 {
            publish_in(world, light, region, Kind::Correlated, LIGHT + tick / 40);
        }
        world.run(ms(5));
    }
    world.run(ms(2500));
    let delay = |(at, event): (Instant, &Stamped)| {
        Some(at - (start + ms(200) * number(event)?.checked_sub(LIGHT)?))
    };
    world.guest(reader).events().filter_map(delay).collect()
}

/// Publishes as much as the client takes.
fn pour(world: &mut World, player: usize, region: Region, kind: Kind, count: u32) {
    let client = &mut world.guest(player).client;
    for _ in 0..count {
        let entity = client.entity(0);
        let _ = client.publish(&GameEvent {
            kind,
            region,
            entity,
            vector: None,
            payload: &[0; 4],
        });
    }
}

fn assert_heard_in_time(delays: &[Duration], case: &str) {
    let worst = delays.iter().max();
    println!("{case}: worst {worst:?}, last {:?}", delays.last());
    assert!(
        delays.len() == 85 && worst < Some(&ms(2000)),
        "{case}: {} heard, up to {worst:?} late",
        delays.len()
    );
}

fn was_slowed(world: &mut World, player: usize) -> bool {
    let mut notices = world.guest(player).notices.iter();
    notices.any(|(_, it)| matches!(it, Notice::Slowed { .. }))
}

fn published(world: &mut World, relay: usize) -> u64 {
    count(world, relay, "published")
}

#[test]
fn subscriber_stays_and_hears_a_light_player_in_time_while_the_heavy_one_is_slowed() {
    for reader in [Reader::Paced, Reader::DefaultWindow, Reader::SmallWindow] {
        for (relay, kind) in [
            (0, Kind::Correlated),
            (1, Kind::Correlated),
            (1, Kind::Plain),
        ] {
            let mut world = two_relays();
            let [heavy, light] = seat(&mut world, [(0, Wire::ms(10)), (0, Wire::ms(10))]);
            let slow = add_reader(&mut world, relay, reader, ms(2));
            let delays = delays(&mut world, [light, slow], ARENA, |world, _| {
                pour(world, heavy, ARENA, kind, 9)
            });
            assert_heard_in_time(&delays, &format!("{reader:?} at {relay}, {kind:?}"));
            assert_eq!(gaps(&mut world, slow), 0);
            assert!(was_slowed(&mut world, heavy) && !was_slowed(&mut world, light));
            // The flood still gets most of what the subscriber can take.
            assert!(
                published(&mut world, 0) > 19 * 400,
                "{}",
                published(&mut world, 0)
            );
        }
    }
}

#[test]
fn bursts_several_senders_and_several_regions_do_not_get_around_it() {
    type Flood = fn(&mut World, [usize; 3], u32);
    let floods: [(&str, Flood); 3] = [
        ("bursts", |world, [heavy, ..], tick| {
            pour(
                world,
                heavy,
                ARENA,
                Kind::Correlated,
                if tick % 1600 == 0 { 2000 } else { 0 },
            )
        }),
        ("three senders", |world, heavy, _| {
            heavy
                .into_iter()
                .for_each(|it| pour(world, it, ARENA, Kind::Correlated, 3))
        }),
        ("nine regions", |world, [heavy, ..], _| {
            (1..=9).for_each(|it| pour(world, heavy, Region(it), Kind::Correlated, 1))
        }),
    ];
    for (name, flood) in floods {
        let mut world = two_relays();
        let [light, heavy @ ..] = seat(&mut world, [(0, Wire::ms(10)); 4]);
        let slow = add_reader(&mut world, 1, Reader::DefaultWindow, ms(2));
        for region in 2..=9 {
            for player in [heavy[0], slow] {
                world
                    .guest(player)
                    .client
                    .subscribe(Region(region))
                    .unwrap();
            }
        }
        let delays = delays(&mut world, [light, slow], ARENA, |world, tick| {
            flood(world, heavy, tick)
        });
        assert_heard_in_time(&delays, name);
    }
}

#[test]
fn slow_reader_holds_no_sender_below_the_floor_and_a_hopeless_one_holds_none() {
    // These read 111, 20 and no events a second, and three senders want 400 each.
    for (work, least_rate) in [(9, 100), (50, 390), (1_000_000, 390)] {
        let mut world = two_relays();
        let senders = seat(&mut world, [(0, Wire::ms(10)); 3]);
        let slow = add_reader(&mut world, 1, Reader::Paced, ms(work));
        world.run(ms(1000));
        let mut before = 0;
        for second in 0..8 {
            for _ in 0..200 {
                senders
                    .into_iter()
                    .for_each(|it| pour(&mut world, it, ARENA, Kind::Correlated, 2));
                world.run(ms(5));
            }
            let total = published(&mut world, 0);
            assert!(
                total - before + 6 >= 3 * least_rate,
                "{work} ms, second {second}: {}",
                total - before
            );
            before = total;
        }
        assert!(world.guest(slow).is_in(ARENA));
    }
}

#[test]
fn sender_has_its_full_rate_again_once_the_slow_reader_has_gone() {
    let mut world = two_relays();
    let [heavy, _] = seat(&mut world, [(0, Wire::ms(10)), (1, Wire::ms(10))]);
    let slow = add_reader(&mut world, 1, Reader::Paced, ms(2));
    let rate = |world: &mut World| {
        let before = published(world, 0);
        for _ in 0..600 {
            pour(world, heavy, ARENA, Kind::Plain, 9);
            world.run(ms(5));
        }
        (published(world, 0) - before) / 3
    };
    rate(&mut world);
    assert!(rate(&mut world) < 600);
    world.kill(slow);
    rate(&mut world);
    assert!(rate(&mut world) >= 1800);
}

#[test]
fn distant_reader_that_keeps_up_despite_loss_slows_nobody() {
    let mut world = two_relays();
    let far = Wire {
        jitter: ms(5),
        loss: 0.005,
        ..Wire::ms(80)
    };
    let [heavy, _] = seat(&mut world, [(0, Wire::ms(10)), (1, far)]);
    for _ in 0..2000 {
        pour(&mut world, heavy, ARENA, Kind::Correlated, 4);
        world.run(ms(5));
    }
    assert!(!was_slowed(&mut world, heavy));
}

#[test]
fn reader_that_lowers_its_window_in_play_is_not_taken_for_slow_for_long() {
    let mut world = two_relays();
    let [heavy, reader] = seat(&mut world, [(0, Wire::ms(10)), (1, Wire::ms(10))]);
    world.guest(reader).client.set_window(64);
    for _ in 0..4000 {
        pour(&mut world, heavy, ARENA, Kind::Plain, 2);
        world.run(ms(5));
    }
    world.run(ms(100));
    assert_eq!(published(&mut world, 0), 8000);
}

#[test]
fn flood_in_one_region_does_not_starve_a_subscribers_other_region() {
    let mut world = two_relays();
    // A game server is never slowed, so the subscriber falls ever further behind in the arena.
    let server = join(&mut world, 0, Wire::ms(1), true, ARENA);
    let light = join(&mut world, 0, Wire::ms(10), false, QUIET);
    let slow = add_reader(&mut world, 1, Reader::Paced, ms(2));
    world.guest(slow).client.subscribe(QUIET).unwrap();
    let delays = delays(&mut world, [light, slow], QUIET, |world, _| {
        pour(world, server, ARENA, Kind::Correlated, 9)
    });
    assert_heard_in_time(&delays, "other region");
    assert!(delays.iter().all(|it| *it < ms(500)));
    assert_eq!(count(&mut world, 1, "too_slow"), 0);
    assert!(count(&mut world, 1, "shed") > 0 && gaps(&mut world, slow) > 0);
}

#[test]
fn hopeless_last_hop_costs_another_region_no_events_and_no_time() {
    for dropping in [Dropping::Deadline, Dropping::red(ms(150))] {
        let outcome = |hopeless: bool| {
            let mut settings = settings();
            (settings.local_lag, settings.dropping) = (true, dropping);
            let mut world = mesh(1, 1, &settings, |_, _| Wire::CUT);
            let [sender, reader] = seat(&mut world, [(0, Wire::ms(2)); 2]);
            world.guest(reader).client.set_pace(ms(4));
            join(
                &mut world,
                0,
                Wire::ms(if hopeless { 400 } else { 2 }),
                false,
                QUIET,
            );
            world.run(ms(4000));
            for number in 0..600 {
                publish(&mut world, sender, Kind::Superseding, number);
                world.run(ms(if number % 6 == 5 { 50 } else { 0 }));
            }
            world.run(ms(1000));
            numbers(&mut world, reader).len()
        };
        assert_eq!([outcome(false), outcome(true)], [600; 2], "{dropping:?}");
    }

    let mut world = mesh(1, 1, &settings(), |_, _| Wire::CUT);
    let [player] = seat(&mut world, [(0, Wire::ms(2))]);
    join(&mut world, 0, Wire::ms(400), false, QUIET);
    world.run(ms(4000));
    publish(&mut world, player, Kind::Correlated, 1);
    world.run(ms(10));
    assert_eq!(numbers(&mut world, player), [1]);
}
