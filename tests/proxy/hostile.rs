//! Junk, forgeries, replays, floods and spoofed sources.

use std::time::{Duration, Instant};

use fairlag_test_support::{Daemon, Result};

use crate::rig::{
    Pair, Peer, Rig, at, count, keygen, status, wait_for, wait_for_count, wait_for_log,
};

on_both_back_ends!(
    forged_cut_replayed_and_random_datagrams_are_counted_and_change_nothing,
    wrong_key_and_wrong_version_are_each_logged_once,
    limits_refuse_newcomers_while_the_match_plays_on,
    source_that_never_answers_is_sent_a_bounded_amount,
);

const QUIET: Duration = Duration::from_millis(100);

/// The ways in which the tunnel refuses a datagram.
const REFUSALS: &[&str] = &[
    "malformed",
    "wrong_version",
    "wrong_key",
    "forged",
    "replayed",
    "unknown_session",
];

/// How long a server proxy keeps a silent link, and how often it logs one kind of fault.
const LINK_LIFE: Duration = Duration::from_secs(10);
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// The sum of some of the daemon's counts of events.
pub(crate) fn events(daemon: &Daemon, kinds: &[&str]) -> Result<u64> {
    let events = status(daemon)?["matches"][0]["events"].take();
    Ok(kinds.iter().filter_map(|kind| events[kind].as_u64()).sum())
}

/// Sends junk to the server proxy, no faster than it counts it as one of `kinds`.
pub(crate) fn send_junk(
    from: &Peer,
    rig: &Rig,
    server: &Daemon,
    junk: &[Vec<u8>],
    kinds: &[&str],
) -> Result<()> {
    let mut expected = events(server, kinds)?;
    for burst in junk.chunks(200) {
        burst
            .iter()
            .for_each(|bytes| from.send(bytes, rig.tunnel_address()));
        expected += burst.len() as u64;
        wait_for("the junk is counted", || {
            Ok(events(server, kinds)? >= expected)
        });
    }
    assert_eq!(events(server, kinds)?, expected);
    Ok(())
}

fn forged_cut_replayed_and_random_datagrams_are_counted_and_change_nothing(
    io: &'static str,
) -> Result<()> {
    let rig = Rig::new(io, &[0])?;
    let (game, player, server) = (rig.game()?, rig.player(0)?, rig.server("")?);
    // The tunnel runs through this socket, which records it.
    let tap = Peer::new(&rig.venue.game, at(rig.venue.game.ipv4, 9))?;
    let edge = rig.unlinked_edge(0, rig.edge_address(0), tap.address(), "")?;
    let (mut recorded, mut edge_address) = (Vec::new(), tap.address());
    let (mut fired, mut heard) = (false, Instant::now());
    wait_for("an action has crossed the tunnel", || {
        match tap.receive_within(QUIET) {
            Some((bytes, from)) if from == rig.tunnel_address() => {
                tap.send(&bytes, edge_address);
                // The first data frame ends the handshake.
                if bytes[3] == 0 && !std::mem::replace(&mut fired, true) {
                    player.send(b"fire", rig.edge_address(0));
                }
            }
            Some((bytes, from)) => {
                if bytes[3] == 0 {
                    heard = Instant::now();
                }
                tap.send(&bytes, rig.tunnel_address());
                edge_address = from;
                recorded.push(bytes);
            }
            None => {}
        }
        Ok(game.receive_within(Duration::from_millis(1)).is_some())
    });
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
    send_junk(&attacker, &rig, &server, &junk, REFUSALS)?;
    let links = count(&server, "/matches/0/links")?;
    assert!(links == 1 || (links == 0 && heard.elapsed() > LINK_LIFE));
    assert_eq!(count(&server, "/matches/0/players")?, 1);
    assert_eq!(
        (game.receive_within(QUIET), attacker.receive_within(QUIET)),
        (None, None)
    );

    drop(server);
    let server = rig.server("")?;
    attacker.send(&recorded[0], rig.tunnel_address());
    assert_eq!(attacker.receive()?.0.len(), recorded[0].len());
    send_junk(&attacker, &rig, &server, &replays, REFUSALS)?;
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
    let start = Instant::now();
    let edge = rig.unlinked_edge(0, rig.edge_address(0), rig.tunnel_address(), "")?;
    let future = rig.player(0)?;
    (0..50).for_each(|_| future.send(b"FL\x02\x01 from the future", rig.tunnel_address()));
    wait_for_count(&server, "/matches/0/events/wrong_version", 50);
    wait_for_count(&server, "/matches/0/events/wrong_key", 5);
    let log = server.stderr();
    let most = 1 + start.elapsed().div_duration_f64(LOG_INTERVAL) as usize;
    for fault in ["another tunnel version", "wrong key"] {
        assert!((1..=most).contains(&log.matches(fault).count()), "{log}");
    }
    wait_for_log(
        &edge,
        "no answer from upstream; check that it runs, and has the same key",
        1,
    );
    Ok(())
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
        wait_for_count(daemon, &format!("/matches/0/events/{event}"), 20);
        wait_for_log(daemon, flags.trim_end_matches(" 1"), 1);
        assert_eq!(count(&pair.server, "/matches/0/players")?, 1);
    }
    let pair = Pair::new(io, "", "--max-rate 20")?;
    let start = Instant::now();
    (0..200).for_each(|_| pair.player.send(b"flood", pair.rig.edge_address(0)));
    wait_for("the flood is accounted for", || {
        let dropped = count(&pair.edge, "/matches/0/events/over_rate")?;
        Ok(dropped + count(&pair.edge, "/matches/0/actions")? == 202)
    });
    // A second's worth may pass at once.
    let passed = count(&pair.edge, "/matches/0/actions")? - 2;
    assert!(passed as f64 <= 20.0 * (1.0 + start.elapsed().as_secs_f64()));
    Ok(())
}

fn source_that_never_answers_is_sent_a_bounded_amount(io: &'static str) -> Result<()> {
    let pair = Pair::new(io, "", "--max-unconfirmed-bytes 2000")?;
    let victim = pair.rig.player(0)?;
    victim.send(&[0; 100], pair.rig.edge_address(0));
    let (_, seat) = pair.game.receive()?;
    (0..100).for_each(|_| pair.game.send(&[0; 1000], seat));
    wait_for_count(&pair.edge, "/matches/0/events/unconfirmed", 98);
    (0..2).try_for_each(|_| victim.expect(&[0; 1000]).map(drop))?;
    assert_eq!(victim.receive_within(QUIET), None);
    pair.echo(&[0; 9000])
}
