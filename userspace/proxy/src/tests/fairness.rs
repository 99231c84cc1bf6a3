//! Who wins, and at what delay, with games and players of every habit.

use std::time::Duration;

use fairlag_core::Event;

use super::ms;
use super::network::Wire;
use super::world::{GAME, SERVER, World, edge_address, player_address, wire};
use crate::{LatePolicy, Standing};

fn four_distances() -> World {
    World::playing(&[10, 40, 80, 120].map(wire), 1)
}

fn play(world: &mut World, seconds: u64) {
    world.run(Duration::from_secs(seconds));
    world.pause();
}

#[test]
fn faster_reaction_wins_within_a_watermark_of_the_farthest_round_trip() {
    let mut world = four_distances();
    play(&mut world, 20);
    assert_eq!((world.fairness(), world.lost()), (1.0, 0));
    assert!(world.delay(1.0) < ms(123), "{:?}", world.delay(1.0));
    assert_eq!(
        world.net.count(Event::Late) + world.net.count(Event::Clamped),
        0
    );
}

#[test]
fn jitter_and_loss_cost_neither_fairness_nor_much_time() {
    let rough = |round_trip| Wire {
        jitter: ms(10),
        loss: 0.01,
        ..wire(round_trip)
    };
    let mut world = World::playing(&[5, 60, 150].map(rough), 3);
    play(&mut world, 60);
    assert!(world.fairness() >= 0.9999, "{}", world.fairness());
    assert!(world.delay(0.99) < ms(185), "{:?}", world.delay(0.99));
    assert!(world.lost() <= world.reactions.len() / 1000);
    assert_eq!(world.net.count(Event::Clamped), 0);
}

#[test]
fn reactions_that_span_ticks_are_ordered_from_10_to_128_hz() {
    for hertz in [10, 30, 64, 128] {
        let mut world = four_distances();
        world.tick = Some(Duration::from_secs(1) / hertz);
        world
            .players
            .iter_mut()
            .for_each(|player| player.reaction = Some(ms(200)));
        play(&mut world, 5);
        assert_eq!((world.fairness(), world.lost()), (1.0, 0), "{hertz} Hz");
    }
}

#[test]
fn several_datagrams_a_tick_are_one_update_even_under_jitter() {
    let jittery = |round_trip| Wire {
        jitter: ms(5),
        ..wire(round_trip)
    };
    let mut world = World::playing(&[10, 120].map(jittery), 2);
    world.extras = 3;
    let before = world.server.report().rounds.unwrap();
    play(&mut world, 5);
    assert_eq!(
        (world.server.report().rounds, world.lost()),
        (Some(before + 100), 0)
    );
    // A reaction runs from whichever of them comes first, which need not be the one reacted to.
    assert!(world.fairness() > 0.95, "{}", world.fairness());
}

#[test]
fn game_with_no_common_tick_is_ordered_by_send_time_plus_reaction() {
    let mut world = four_distances();
    world.stagger = ms(11);
    play(&mut world, 1);
    world.forget();
    play(&mut world, 10);
    assert_eq!((world.fairness(), world.lost()), (1.0, 0));
    assert!(world.delay(1.0) < ms(123), "{:?}", world.delay(1.0));
}

#[test]
fn first_race_after_a_lobby_is_fair() {
    let mut world = World::new(&[10, 120].map(wire));
    for edge in [0, 0, 0, 1, 1, 1] {
        world.join(edge);
    }
    world.run(ms(500));
    for seat in world.seats.clone() {
        world
            .net
            .post(Duration::ZERO, GAME, seat, b"welcome".into());
        world.run(ms(10));
    }
    for _ in 0..2 {
        world.tick = None;
        world.run(ms(30_000));
        world.tick = Some(ms(50));
        play(&mut world, 1);
    }
    assert_eq!((world.fairness(), world.lost()), (1.0, 0));
}

#[test]
fn players_who_act_only_now_and_then_are_waited_for() {
    let mut world = World::playing(&[10, 120].map(wire), 3);
    for race in 0..6 {
        if race == 1 {
            world.forget();
        }
        for (reaction, time) in [(None, 2000), (Some(ms(40)), 200)] {
            world
                .players
                .iter_mut()
                .for_each(|player| player.reaction = reaction);
            world.run(ms(time));
        }
    }
    assert_eq!(world.fairness(), 1.0);
}

#[test]
fn lobby_is_quiet_and_holds_nothing() {
    let mut world = four_distances();
    world.tick = None;
    world.run(ms(3000));
    world.net.tap.clear();
    let said = world.net.now;
    world.say(0, b"ready");
    world.run(ms(1000));
    assert_eq!(world.inbox[0].0 - said, ms(5));
    assert!(world.net.tap.len() < 50, "{} frames", world.net.tap.len());
}

#[test]
fn handshake_is_not_held() {
    let mut world = four_distances();
    world.run(ms(225));
    // The game answers between its ticks, and sends the newcomer none yet.
    let newcomer = world.join(0);
    for _ in 0..3 {
        let said = world.net.now;
        world.run(ms(6));
        let seat = world.seats.pop().unwrap();
        assert_eq!(world.inbox.pop().unwrap().0 - said, ms(5));
        world
            .net
            .post(Duration::ZERO, GAME, seat, b"challenge".into());
        world.run(ms(44));
        world.say(newcomer, b"response");
    }
}

/// The frames that one player proxy sends in a second of play, and their bytes.
fn frames_from(world: &mut World, edge: usize) -> (usize, usize) {
    world.run(ms(500));
    let before = world.net.tap.len();
    world.run(ms(1000));
    let sent = world.net.tap[before..].iter();
    let sent = sent.filter(|it| it.to == SERVER && it.from.ip() == edge_address(edge).ip());
    (sent.clone().count(), sent.map(|it| it.bytes.len()).sum())
}

#[test]
fn actions_that_wait_for_the_beat_share_frames_and_lose_no_time() {
    let mut world = World::playing(&[wire(40), wire(10)], 10);
    let (frames, bytes) = frames_from(&mut world, 0);
    assert_eq!((world.net.patient.len(), frames), (2, 500));
    // A watermark for each player would take 140,000 bytes by itself.
    assert!(bytes < 60_000, "{bytes}");
    world.pause();
    assert_eq!((world.fairness(), world.lost()), (1.0, 0));
    assert!(world.delay(0.5) < Duration::from_micros(41_500));
    world.tick = None;
    world.run(ms(2500));
    assert!(world.net.patient.is_empty(), "a lobby is read at once");
}

#[test]
fn only_player_proxy_sends_watermarks_with_its_actions_which_then_wait_for_no_beat() {
    let mut world = World::playing(&[wire(40)], 10);
    let (frames, _) = frames_from(&mut world, 0);
    assert!(frames < 250, "{frames} frames for 200 actions");
    world.pause();
    assert_eq!((world.fairness(), world.lost()), (1.0, 0));
    // The last player is given each update 0.18 ms after the first.
    assert!(world.delay(0.95) < Duration::from_micros(40_200));
    assert!(world.delay(1.0) < Duration::from_micros(42_200));
}

#[test]
fn only_player_proxy_is_fair_and_prompt_on_a_lossy_link_and_with_no_common_tick() {
    for (loss, stagger_us, most_ms) in [(0.02, 20, 60), (0.0, 3000, 43)] {
        let mut world = World::playing(&[wire(40)], 10);
        world.wire(0).loss = loss;
        world.stagger = Duration::from_micros(stagger_us);
        play(&mut world, 20);
        assert!(world.fairness() > 0.995, "{}", world.fairness());
        assert!(world.delay(0.99) < ms(most_ms), "{:?}", world.delay(0.99));
    }
}

#[test]
fn thread_with_many_matches_slows_the_watermarks_and_stays_fair() {
    let mut world = World::playing(&[10, 120].map(wire), 4);
    world.net.other_work = ms(40);
    world.run(ms(5000));
    assert_eq!(world.edges[1].report(world.net.now).pace_ms, Some(40.0));
    world.pause();
    assert_eq!((world.fairness(), world.lost()), (1.0, 0));
    assert!(world.delay(1.0) < ms(120 + 42));
}

#[test]
fn lone_player_is_never_held() {
    let mut world = World::playing(&[wire(80)], 1);
    play(&mut world, 2);
    assert_eq!(world.delay(1.0), ms(80));
}

#[test]
fn player_who_vanishes_is_waited_for_less_than_a_second() {
    let unplug: [fn(&mut World); 2] = [
        |world| world.players[3].reaction = None,
        |world| world.wire(3).loss = 1.0,
    ];
    for unplug in unplug {
        let mut world = four_distances();
        world.run(ms(510));
        unplug(&mut world);
        world.run(ms(1000));
        assert!(world.delay(1.0) < ms(180));
        world.forget();
        play(&mut world, 2);
        assert!(world.delay(1.0) < ms(83), "{:?}", world.delay(1.0));
        assert_eq!(world.fairness(), 1.0);
    }
}

#[test]
fn player_beyond_the_cap_is_not_waited_for_and_late_policy_decides() {
    for late in [LatePolicy::Deliver, LatePolicy::Drop] {
        let mut world = World::playing(&[10, 40, 400].map(wire), 1);
        world.server_settings.late = late;
        world.reconfigure();
        play(&mut world, 5);
        let far = world
            .server
            .players()
            .into_iter()
            .find(|it| it.address == player_address(2));
        assert_eq!(far.unwrap().state, Standing::TooFar);
        assert!(world.delay(0.6) < ms(43));
        let delivered = world.reactions.iter().filter(|it| it.player == 2);
        assert!(
            delivered
                .clone()
                .all(|it| it.delivered - it.moment < ms(401))
        );
        let dropped = world.net.count(Event::LateDropped) as usize;
        assert_eq!(world.lost(), dropped);
        assert_eq!(dropped > 90, late == LatePolicy::Drop);
    }
}

#[test]
fn stall_of_the_far_path_costs_time_but_not_fairness() {
    let mut world = four_distances();
    world.run(ms(1000));
    world.wire(3).delay += ms(20);
    play(&mut world, 2);
    assert!(world.fairness() > 0.99, "{}", world.fairness());
}

#[test]
fn game_header_tells_round_reaction_lateness_and_address() {
    let mut world = four_distances();
    world.server_settings.game_header = true;
    world.reconfigure();
    world
        .players
        .iter_mut()
        .for_each(|player| player.reaction = None);
    world.run(ms(1));
    world.tick = None;
    world.run(ms(11));
    world.say(0, b"fire");
    world.run(ms(300));
    let bytes = &world.inbox[0].1.bytes;
    assert_eq!(bytes[..4], *b"FG\x01\x04");
    let reaction = u32::from_be_bytes(bytes[8..12].try_into().unwrap());
    assert!((6900..=7000).contains(&reaction), "{reaction}");
    assert_eq!(bytes[24..], *b"\x0a\x00\x02\x00\x13\x88fire");
}
