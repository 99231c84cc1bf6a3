//! Matches, and what the inspecting commands say of them.

use std::thread;
use std::time::Duration;

use fairlag_test_support::{Game, GameRules, Players, Result, Seat, counter};

use crate::rig::{Duel, Pair, Rig, count, stage, status, wait_for, wait_for_count};

on_both_back_ends!(
    faster_reaction_wins_and_every_action_arrives_once,
    late_action_is_flagged_in_the_header_or_dropped,
    actions_keep_their_order_as_a_crowd_starts_and_stops_playing,
    player_who_leaves_is_forgotten_and_comes_back_to_the_same_seat,
);

/// The figures are the benchmark's job. Direct play is fair in half of these races, so the bound
/// here holds on a loaded machine and still fails if ordering does.
fn faster_reaction_wins_and_every_action_arrives_once(io: &'static str) -> Result<()> {
    let rig = Rig::new(io, &[10, 80, 160])?;
    let rules = GameRules {
        // Often enough that the rechecks of each path, which take the socket, are a small part.
        tick: Duration::from_millis(72),
        slowest_reaction: Duration::from_millis(70),
        ..GameRules::default()
    };
    let game = Game::start(&rig.venue.game, rig.game_address(), rules)?;
    let server = rig.server("")?;
    let edges = (0..3)
        .map(|edge| rig.edge(edge, ""))
        .collect::<Result<Vec<_>>>()?;
    let seat = |edge: usize| Seat {
        host: &rig.edges[edge].players,
        server: rig.edge_address(edge),
    };
    let players = Players::start([0, 0, 1, 1, 2, 2].map(seat), rules)?;
    let score = game.play(players, Duration::from_secs(4), Duration::from_secs(2))?;
    assert_eq!(
        (
            score.lost,
            score.doubled,
            score.damaged,
            score.address_changes
        ),
        (0, 0, 0, 0)
    );
    assert!(
        score.races > 200 && score.fair_pct() > 85.0,
        "{}% fair",
        score.fair_pct()
    );

    for daemon in edges.iter().chain([&server]) {
        let status = status(daemon)?;
        assert_eq!(status["io"], io);
        for counter in ["received", "sent"] {
            let by = |io: &str| status["datagrams"][format!("{io}_{counter}")].as_u64();
            let other = if io == "xdp" { "socket" } else { "xdp" };
            assert!(by(io) > by(other).map(|count| 10 * count), "{status}");
        }
    }
    assert_eq!(counter(&rig.venue.game, "UdpInCsumErrors")?, 0);
    let hold = &status(&server)?["matches"][0]["hold_ms"];
    assert!(hold["p90"].as_f64() > Some(100.0), "{hold}");
    let listed = server.json("players")?;
    let players = listed["players"].as_array().unwrap();
    let mut round_trips: Vec<_> = players
        .iter()
        .filter_map(|it| it["rtt_ms"].as_f64())
        .collect();
    round_trips.sort_by(f64::total_cmp);
    assert!(
        round_trips
            .iter()
            .zip([9.0, 9.0, 79.0, 79.0, 159.0, 159.0])
            .all(|(got, least)| *got > least)
    );
    assert!(
        players.len() == 6 && players.iter().all(|it| it["late"].is_u64()),
        "{listed}"
    );
    let (table, summary) = (server.inspect("players")?, server.inspect("status")?);
    assert!(
        table.lines().count() == 7 && table.contains("LATE"),
        "{table}"
    );
    assert!(
        summary.contains("HOLD P50") && summary.contains(io),
        "{summary}"
    );
    Ok(())
}

fn late_action_is_flagged_in_the_header_or_dropped(io: &'static str) -> Result<()> {
    thread::scope(|scope| {
        let dropped = scope.spawn(|| stage(|| late_action(io, "drop")));
        stage(|| late_action(io, "deliver"))?;
        dropped.join().unwrap()
    })
}

fn late_action(io: &'static str, late: &str) -> Result<bool> {
    let flags = format!("--game-header --max-wait 10ms --late {late}");
    let duel = Duel::new(io, 1200, &flags)?;
    let Some(ticked) = duel.tick()? else {
        return Ok(false);
    };
    (0..Duel::TICKS).try_for_each(|_| duel.players[1].expect(b"tick").map(drop))?;
    // The near player has had that update for 600 ms, and still arrives first.
    duel.act(1, b"fast");
    duel.act(0, b"slow");
    let (slow, _) = duel.game.receive()?;
    if ticked.elapsed() > Duration::from_secs(1) {
        return Ok(false);
    }
    assert_eq!(
        (&slow[..4], &slow[30..]),
        (&b"FG\x01\x04"[..], &b"slow"[..])
    );
    assert_eq!(slow[24..28], duel.rig.edges[0].players.ipv4.octets());
    assert_eq!(slow[28..30], duel.players[0].address().port().to_be_bytes());
    let reaction = Duration::from_micros(u32::from_be_bytes(slow[8..12].try_into()?).into());
    // It runs from when the near player proxy passed the update on, which a stall can delay.
    if reaction <= Duration::from_millis(500) {
        return Ok(false);
    }
    if late == "deliver" {
        let (fast, _) = duel.game.receive()?;
        assert_eq!(
            (fast[3] & 1, &fast[4..8], &fast[30..]),
            (1, &slow[4..8], &b"fast"[..])
        );
    } else {
        wait_for_count(&duel.server, "/matches/0/events/late_dropped", 1);
        assert_eq!(duel.game.receive_within(Duration::from_millis(50)), None);
    }
    assert_eq!(count(&duel.server, "/matches/0/events/late")?, 1);
    Ok(true)
}

/// A crowd's actions are read on the beat, and the same port is read at once again in a lobby.
fn actions_keep_their_order_as_a_crowd_starts_and_stops_playing(io: &'static str) -> Result<()> {
    let pair = Pair::new(io, "--busy-poll 1ms", "")?;
    let entrance = pair.rig.edge_address(0);
    let crowd: Vec<_> = (0..8).map(|_| pair.rig.player(0)).collect::<Result<_>>()?;
    for player in &crowd {
        player.echo(entrance, &pair.game, b"in play")?;
    }
    // More than is read in one turn, and for longer than an update is reacted to.
    for burst in 0..12 {
        let actions = (0..300_u16).map(|index| (300 * burst + index).to_be_bytes());
        actions
            .clone()
            .for_each(|action| pair.player.send(&action, entrance));
        actions
            .into_iter()
            .try_for_each(|action| pair.game.expect(&action).map(drop))?;
        thread::sleep(Duration::from_millis(200));
    }
    pair.echo(b"in the lobby")
}

fn player_who_leaves_is_forgotten_and_comes_back_to_the_same_seat(io: &'static str) -> Result<()> {
    let pair = Pair::new(io, "", "--idle-timeout 2s")?;
    wait_for("the player is forgotten", || {
        Ok(
            count(&pair.server, "/matches/0/players")? + count(&pair.edge, "/matches/0/players")?
                == 0,
        )
    });
    assert!(
        !pair
            .rig
            .venue
            .proxy
            .run("ss -uan")?
            .contains(&pair.seat.to_string())
    );
    pair.echo(b"back")
}
