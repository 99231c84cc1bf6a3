//! Those who say nothing: clients that only listen, games that are not there, and dead links.

use fairlag_test_support::Result;

use crate::rig::{Duel, Pair, Rig, count, status, wait_for, wait_for_count, wait_for_log};

on_both_back_ends!(
    listener_gets_everything_until_icmp_refuses_and_the_others_lose_nothing,
    game_that_is_not_listening_is_named_until_it_answers,
);

fn listener_gets_everything_until_icmp_refuses_and_the_others_lose_nothing(
    io: &'static str,
) -> Result<()> {
    let pair = Pair::new(io, "", "")?;
    let listener = pair.rig.player(0)?;
    listener.send(b"watch", pair.rig.edge_address(0));
    let seat = pair.game.expect(b"watch")?;
    for _ in 0..30 {
        (0..100).for_each(|_| pair.game.send(&[7; 200], seat));
        (0..100).try_for_each(|_| listener.expect(&[7; 200]).map(drop))?;
    }
    drop(listener);
    wait_for("the stream stops", || {
        pair.game.send(&[7; 200], seat);
        pair.echo(b"playing")?;
        Ok(count(&pair.edge, "/matches/0/events/unreachable")? > 0)
    });
    let sent = count(&pair.edge, "/matches/0/updates")?;
    (0..100).for_each(|_| pair.game.send(&[7; 200], seat));
    wait_for_count(&pair.edge, "/matches/0/events/unreachable", 101);
    assert_eq!(count(&pair.edge, "/matches/0/updates")?, sent);
    assert_eq!(count(&pair.edge, "/datagrams/send_errors")?, 0);
    Ok(())
}

fn game_that_is_not_listening_is_named_until_it_answers(io: &'static str) -> Result<()> {
    let rig = Rig::new(io, &[0])?;
    let (server, edge, player) = (rig.server("")?, rig.edge(0, "")?, rig.player(0)?);
    player.send(b"hello", rig.edge_address(0));
    let warning = format!("the game is not listening at {}", rig.game_address());
    wait_for_log(&server, &warning, 1);
    let report = server.inspect("status")?;
    let verdict = report.lines().next().unwrap_or_default();
    assert!(
        verdict.contains("needs attention") && verdict.contains(&warning),
        "{report}"
    );
    wait_for_log(&edge, "is not listening", 1);

    player.echo(rig.edge_address(0), &rig.game()?, b"hello")?;
    for daemon in [&server, &edge] {
        wait_for("all is well", || {
            Ok(daemon.inspect("status")?.contains("proxy is working."))
        });
    }
    Ok(())
}

#[test]
fn link_that_is_dead_from_its_port_is_rebuilt_and_the_seat_stays() -> Result<()> {
    let pair = Pair::new("xdp", "", "")?;
    let players = pair.server.json("players")?;
    let via: std::net::SocketAddr = serde_json::from_value(players["players"][0]["via"].clone())?;
    pair.rig.edges[0].metro.nft(&format!(
        "table inet fault {{ chain forward {{ type filter hook forward priority 0; \
         udp sport {} drop; }}; }}",
        via.port()
    ))?;
    wait_for_count(&pair.edge, "/matches/0/events/links_rebuilt", 1);
    pair.echo_in_the_end(b"back")
}

#[test]
fn observer_reports_the_race_that_the_far_player_lost() -> Result<()> {
    let duel = Duel::new("socket", 100, "--observe")?;
    wait_for("the far player loses a race to ping", || {
        duel.tick()?;
        (0..Duel::TICKS).try_for_each(|_| duel.players[1].expect(b"tick").map(drop))?;
        // The near player has had the last tick for 50 ms by now, and so is the slower.
        duel.act(1, b"far");
        duel.act(0, b"near");
        (0..2).try_for_each(|_| duel.game.receive().map(drop))?;
        Ok(count(&duel.server, "/matches/0/observed/decided_by_ping")? > 0)
    });
    assert!(status(&duel.server)?["matches"][0]["observed"]["races"].as_u64() > Some(0));
    assert!(duel.server.inspect("status")?.contains("DECIDED BY PING"));
    assert!(duel.server.inspect("players")?.contains("LOST TO PING"));
    Ok(())
}
