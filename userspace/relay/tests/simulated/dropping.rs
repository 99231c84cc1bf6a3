//! The queue in front of a slow consumer.

use crate::rig::*;

const THRESHOLD: Duration = Duration::from_millis(150);

/// A sender at relay 0, a consumer at relay 1 that needs 20 ms an event, and another at relay 2.
fn slow(dropping: Dropping) -> (World, [usize; 3]) {
    let mut settings = settings();
    settings.dropping = dropping;
    let mut world = mesh(1, 3, &settings, |a, b| {
        Wire::ms(if (a, b) == (1, 2) {
            90
        } else {
            80 * b as u64 - 70
        })
    });
    let players = seat(
        &mut world,
        [(0, Wire::ms(0)), (1, Wire::ms(0)), (2, Wire::ms(0))],
    );
    world.guest(players[1]).work = ms(20);
    world.guest(players[1]).client.set_window(1);
    // The window that it offered before is used up first.
    for _ in 0..1024 {
        publish(&mut world, players[0], Kind::Correlated, u32::MAX);
        world.run(ms(21));
    }
    world.run(ms(3000));
    players
        .iter()
        .for_each(|it| world.guest(*it).notices.clear());
    (world, players)
}

/// Sends 300 events at twice the consumer's rate. Returns what it read, and the last one's delay.
fn overload(
    world: &mut World,
    [sender, consumer, _]: [usize; 3],
    kind: impl Fn(u32) -> Kind,
) -> (Vec<u32>, Duration) {
    for number in 0..300 {
        publish(world, sender, kind(number), number);
        world.run(ms(10));
    }
    let end = world.now();
    world.run(ms(4000));
    let last = world.guest(consumer).events().last().unwrap().0;
    (numbers(world, consumer), last - end)
}

fn mostly_moves(number: u32) -> Kind {
    if number % 10 == 5 {
        Kind::Correlated
    } else {
        Kind::Superseding
    }
}

#[test]
fn with_dropping_off_everything_arrives_ever_later() {
    let (mut world, players) = slow(Dropping::Off);
    let (read, delay) = overload(&mut world, players, mostly_moves);
    assert_eq!(sorted(read), Vec::from_iter(0..300));
    assert!(delay > ms(2900));
}

#[test]
fn each_policy_keeps_up_by_dropping_only_obsolete_events_for_only_the_slow() {
    for policy in [
        Dropping::Deadline,
        Dropping::OnOff,
        Dropping::red(THRESHOLD),
        Dropping::rio(ms(400)),
    ] {
        let (mut world, players) = slow(policy);
        let (read, delay) = overload(&mut world, players, mostly_moves);
        assert!(delay < ms(450), "{policy:?}: {delay:?}");
        let needed = (0..300).filter(|number| [4, 5].contains(&(number % 10)) || *number == 299);
        needed.for_each(|number| assert!(read.contains(&number), "{policy:?} dropped {number}"));
        assert_eq!(count(&mut world, 1, "dropped_valid"), 0);
        assert_eq!(
            sorted(numbers(&mut world, players[2])),
            Vec::from_iter(0..300)
        );
    }
}

#[test]
fn only_rio_drops_valid_events_and_never_a_correlated_one() {
    let kind = |number| {
        if number % 10 == 5 {
            Kind::Correlated
        } else {
            Kind::Plain
        }
    };
    let (mut world, players) = slow(Dropping::red(THRESHOLD));
    assert_eq!(overload(&mut world, players, kind).0.len(), 300);

    let (mut world, players) = slow(Dropping::rio(THRESHOLD));
    let (read, delay) = overload(&mut world, players, kind);
    assert!(delay < ms(300));
    assert_eq!(read.iter().filter(|number| *number % 10 == 5).count(), 30);
    assert_eq!(
        count(&mut world, 1, "dropped_valid"),
        300 - read.len() as u64
    );
}

#[test]
fn peers_stop_sending_obsolete_events_to_a_relay_that_lags_and_then_resume() {
    let (mut world, players) = slow(Dropping::OnOff);
    let before = count(&mut world, 1, "received");
    overload(&mut world, players, |_| Kind::Superseding);
    let withheld = count(&mut world, 0, "withheld");
    assert!(withheld > 30, "{withheld}");
    let times = Vec::from_iter(world.guest(players[1]).events().map(|(at, _)| at));
    assert!(
        times.windows(2).all(|it| it[1] - it[0] < ms(100)),
        "it was starved"
    );
    assert_eq!(count(&mut world, 1, "received") - before, 300 - withheld);
    for number in 0..5 {
        publish(&mut world, players[0], Kind::Superseding, number);
        world.run(ms(5));
    }
    world.run(ms(500));
    assert_eq!(count(&mut world, 0, "withheld"), withheld);
}

#[test]
fn correlated_event_from_afar_brings_back_the_state_that_was_dropped_before_it() {
    let (mut world, [sender, consumer, far]) = slow(Dropping::red(ms(40)));
    for number in 0..400 {
        publish(&mut world, sender, Kind::Superseding, number);
        world.run(ms(2));
        if number % 50 == 25 {
            publish(&mut world, far, Kind::Correlated, 1000 + number);
        }
        world.run(ms(3));
    }
    world.run(ms(1000));
    let read = numbers(&mut world, consumer);
    let place = |number| read.iter().position(|it| *it == number).unwrap();
    for number in (25..400).step_by(50) {
        assert!(place(number) < place(1000 + number));
    }
    assert!(read.len() < 200 && count(&mut world, 1, "rescinded") > 0);
}

#[test]
fn consumer_that_stops_reading_is_cut_off_and_counted_and_holds_no_one_up() {
    let (mut world, [sender, consumer, other]) = slow(Dropping::red(THRESHOLD));
    world.guest(consumer).work = ms(1_000_000);
    for number in 0..120 {
        publish(&mut world, sender, Kind::Correlated, number);
        world.run(ms(100));
    }
    world.run(ms(300));
    assert_eq!(count(&mut world, 1, "too_slow"), 1);
    assert_eq!(numbers(&mut world, other), Vec::from_iter(0..120));
}
