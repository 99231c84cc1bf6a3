//! Junk, forgeries, replays, floods and spoofed sources.

use std::time::Duration;

use fairlag_test_support::{Daemon, PATIENCE, Result, wait_until};

use crate::rig::{Pair, Peer, Rig, at, count, keygen, status, wait_for_count, wait_for_log};

on_both_back_ends!(
    forged_cut_replayed_and_random_datagrams_are_counted_and_change_nothing,
    wrong_key_and_wrong_version_are_each_logged_once,
    limits_refuse_newcomers_while_the_match_plays_on,
    source_that_never_answers_is_sent_a_bounded_amount,
);

const QUIET: Duration = Duration::from_millis(100);

/// Datagrams that the tunnel has refused.
pub(crate) fn rejected(daemon: &Daemon) -> Result<u64> {
    let events = status(daemon)?["matches"][0]["events"].take();
    let kinds = [
        "malformed",
        "wrong_version",
        "wrong_key",
        "forged",
        "replayed",
        "unknown_session",
    ];
    Ok(kinds.iter().filter_map(|kind| events[kind].as_u64()).sum())
}

/// Sends junk to the server proxy, no faster than it counts it.
pub(crate) fn send_junk(from: &Peer, rig: &Rig, server: &Daemon, junk: &[Vec<u8>]) -> Result<()> {
    let mut expected = rejected(server)?;
    for burst in junk.chunks(200) {
        burst
            .iter()
            .for_each(|bytes| from.send(bytes, rig.tunnel_address()));
        expected += burst.len() as u64;
        wait_until("the junk is counted", PATIENCE, || {
            Ok(rejected(server)? >= expected)
        })?;
    }
    assert_eq!(rejected(server)?, expected);
    Ok(())
}

fn forged_cut_replayed_and_random_datagrams_are_counted_and_change_nothing(
    io: &'static str,
) -> Result<()> {
    let rig = Rig::new(io, &[0])?;
    let (game, player, server) = (rig.game()?, rig.player(0)?, rig.server("")?);
    // The tunnel runs through this socket, which records it.
    let tap = Peer::new(&rig.venue.game, at(rig.venue.game.ipv4, 9))?;
    let edge = rig.edge_at(0, rig.edge_address(0), tap.address(), "")?;
    player.send(b"fire", rig.edge_address(0));
    let (mut recorded, mut edge_address) = (Vec::new(), tap.address());
    while game.receive_within(Duration::from_millis(1)).is_none() {
        let Some((bytes, from)) = tap.receive_within(QUIET) else {
            continue;
        };
        if from == rig.tunnel_address() {
            tap.send(&bytes, edge_address);
        } else {
            tap.send(&bytes, rig.tunnel_address());
            edge_address = from;
            recorded.push(bytes);
        }
    }
    drop(edge);

    let mut random = fastrand::Rng::with_seed(5);
    let mut junk: Vec<Vec<u8>> = (0..300)
        .map(|length| (0..length * 4).map(|_| random.u8(..)).collect())
        .collect();
    for frame in &recorded {
        for index in 0..frame.len() {
            junk.push(frame[..index].into());
            junk.push(frame.clone());
            junk.last_mut().unwrap()[index] ^= 0x10;
        }
    }
    // A Hello is answered statelessly however often it comes, so it is not counted.
    let replays: Vec<_> = recorded
        .iter()
        .filter(|frame| frame[3] != 1)
        .cloned()
        .collect();
    junk.extend(replays.clone());
    let attacker = rig.player(0)?;
    send_junk(&attacker, &rig, &server, &junk)?;
    assert_eq!(
        (
            count(&server, "/matches/0/links")?,
            count(&server, "/matches/0/players")?
        ),
        (1, 1)
    );
    assert_eq!(
        (game.receive_within(QUIET), attacker.receive_within(QUIET)),
        (None, None)
    );

    drop(server);
    let server = rig.server("")?;
    attacker.send(&recorded[0], rig.tunnel_address());
    assert_eq!(attacker.receive()?.0.len(), recorded[0].len());
    send_junk(&attacker, &rig, &server, &replays)?;
    assert_eq!(
        (
            count(&server, "/matches/0/links")?,
            game.receive_within(QUIET)
        ),
        (0, None)
    );
    Ok(())
}

fn wrong_key_and_wrong_version_are_each_logged_once(io: &'static str) -> Result<()> {
    let mut rig = Rig::new(io, &[0])?;
    let server = rig.server("")?;
    rig.key = keygen(&rig.venue.proxy)?;
    let edge = rig.edge(0, "")?;
    let future = rig.player(0)?;
    (0..50).for_each(|_| future.send(b"FL\x02\x01 from the future", rig.tunnel_address()));
    wait_for_count(&server, "/matches/0/events/wrong_version", 50)?;
    wait_for_count(&server, "/matches/0/events/wrong_key", 5)?;
    let log = server.stderr();
    assert_eq!(log.matches("another tunnel version").count(), 1, "{log}");
    assert!((1..=2).contains(&log.matches("wrong key").count()), "{log}");
    wait_for_log(
        &edge,
        "no answer from upstream; check that it runs, and has the same key",
        1,
    )
}

fn limits_refuse_newcomers_while_the_match_plays_on(io: &'static str) -> Result<()> {
    for (at_server, flags, event) in [
        (true, "--max-players 1", "too_many_players"),
        (false, "--max-players-per-address 1", "too_many_at_address"),
    ] {
        let pair = if at_server {
            Pair::new(io, flags, "")?
        } else {
            Pair::new(io, "", flags)?
        };
        for _ in 0..20 {
            pair.rig
                .player(0)?
                .send(b"let me in", pair.rig.edge_address(0));
            pair.echo(b"playing")?;
        }
        let daemon = if at_server { &pair.server } else { &pair.edge };
        wait_for_count(daemon, &format!("/matches/0/events/{event}"), 20)?;
        wait_for_log(daemon, flags.trim_end_matches(" 1"), 1)?;
        assert_eq!(count(&pair.server, "/matches/0/players")?, 1);
    }
    let pair = Pair::new(io, "", "--max-rate 20")?;
    (0..200).for_each(|_| pair.player.send(b"flood", pair.rig.edge_address(0)));
    wait_for_count(&pair.edge, "/matches/0/events/over_rate", 100)
}

fn source_that_never_answers_is_sent_a_bounded_amount(io: &'static str) -> Result<()> {
    let pair = Pair::new(io, "", "--max-unconfirmed-bytes 2000")?;
    let victim = pair.rig.player(0)?;
    victim.send(&[0; 100], pair.rig.edge_address(0));
    let (_, seat) = pair.game.receive()?;
    (0..100).for_each(|_| pair.game.send(&[0; 1000], seat));
    wait_for_count(&pair.edge, "/matches/0/events/unconfirmed", 98)?;
    assert_eq!(
        std::iter::from_fn(|| victim.receive_within(QUIET)).count(),
        2
    );
    pair.echo(&[0; 9000])
}
