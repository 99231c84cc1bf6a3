//! Config files, signals, restarts and key changes.

use std::fs;
use std::time::Duration;

use fairlag_test_support::{Result, Signal, attached, start};

use crate::rig::{
    Duel, Pair, Peer, Rig, at, count, keygen, stage, status, wait_for, wait_for_count,
    wait_for_links, wait_for_log,
};

on_both_back_ends!(
    reload_adds_and_removes_matches_without_disturbing_the_others,
    sigterm_delivers_what_is_held_and_detaches,
    play_resumes_from_the_same_seat_after_either_proxy_is_killed,
    keys_rotate_with_no_datagram_lost,
);

fn reload_adds_and_removes_matches_without_disturbing_the_others(io: &'static str) -> Result<()> {
    let rig = Rig::new(io, &[0])?;
    let (venue, edge) = (&rig.venue, &rig.edges[0]);
    let config = venue.proxy.scratch("fairlag.toml");
    let write = |ports: &[u16]| {
        let mut text = String::new();
        for (role, listen, key, remote) in [
            ("server-proxy", venue.proxy.ipv4, "game", venue.game.ipv4),
            (
                "player-proxy",
                edge.proxy.ipv4,
                "upstream",
                venue.proxy.ipv4,
            ),
        ] {
            text += &format!(
                "[{role}]\nkey-file = {:?}\nio = '{io}'\nworkers = 2\n",
                rig.key
            );
            for port in ports {
                text += &format!(
                    "[[{role}.match]]\nname = 'm{port}'\nlisten = '{listen}:{port}'\n{key} = '{remote}:{port}'\n"
                );
            }
        }
        fs::write(&config, text)
    };
    write(&[1001, 1002, 1003])?;
    let mut server = start(
        &venue.proxy,
        &format!("server-proxy --config {}", config.display()),
    )?;
    let mut proxy = start(
        &edge.proxy,
        &format!("player-proxy --config {}", config.display()),
    )?;
    let player = rig.player(0)?;
    let echo = |port: u16| {
        let game = Peer::new(&venue.game, at(venue.game.ipv4, port))?;
        player.echo(at(edge.proxy.ipv4, port), &game, &port.to_be_bytes())
    };
    wait_for_links(&proxy);
    let seats = [echo(1001)?, echo(1002)?, echo(1003)?];
    let workers = [0, 1].map(|index| count(&server, &format!("/matches/{index}/worker")).unwrap());
    assert_eq!(workers, [0, 1]);

    fs::write(&config, "[server-proxy]\nlisen = 1")?;
    server.signal(Signal::SIGHUP)?;
    wait_for_log(&server, "line 2: unknown field `lisen`", 1);
    let _taken = Peer::new(&venue.proxy, at(venue.proxy.ipv4, 1005))?;
    write(&[1005])?;
    server.signal(Signal::SIGHUP)?;
    wait_for_log(&server, "nothing was reloaded: cannot listen", 1);
    write(&[1001, 1003, 1004])?;
    for daemon in [&mut server, &mut proxy] {
        daemon.signal(Signal::SIGHUP)?;
        wait_for_log(daemon, "reloaded: 3 matches", 1);
    }
    wait_for_links(&proxy);
    assert_eq!([echo(1001)?, echo(1003)?], [seats[0], seats[2]]);
    echo(1004)?;
    let status = status(&server)?;
    let matches = status["matches"].as_array().unwrap().iter();
    let actions: Vec<_> = matches
        .map(|it| format!("{} {}", it["name"], it["actions"]))
        .collect();
    assert_eq!(actions, [r#""m1001" 2"#, r#""m1003" 2"#, r#""m1004" 1"#]);
    let sockets = venue.proxy.run("ss -uan")?;
    assert!(
        !sockets.contains(":1002 ") && !sockets.contains(&seats[1].to_string()),
        "{sockets}"
    );
    Ok(())
}

fn sigterm_delivers_what_is_held_and_detaches(io: &'static str) -> Result<()> {
    stage(|| {
        let duel = Duel::new(io, 1800, "--max-wait 2s")?;
        duel.tick()?;
        (0..50).for_each(|index| duel.act(0, &[index]));
        let mut held = false;
        wait_for("the actions are held, or have left", || {
            let report = status(&duel.server)?["matches"][0].take();
            held = report["queued_bytes"] == 50 * 257;
            Ok(held || report["actions"].as_u64() > Some(2))
        });
        if !held {
            return Ok(false);
        }
        duel.server.stop(Signal::SIGTERM)?;
        (0..50).try_for_each(|index| duel.game.expect(&[index]).map(drop))?;
        let [near, _] = duel.edges;
        near.stop(Signal::SIGINT)?;
        for host in [&duel.rig.venue.proxy, &duel.rig.edges[0].proxy] {
            assert_eq!(attached(host, "eth0")?, [""; 0]);
        }
        Ok(true)
    })
}

/// How soon is tested in virtual time, and measured by the benchmark.
fn play_resumes_from_the_same_seat_after_either_proxy_is_killed(io: &'static str) -> Result<()> {
    let mut pair = Pair::new(io, "", "")?;
    for (server, edge) in [(true, false), (false, true), (true, true)] {
        if server {
            drop(pair.server);
            pair.server = pair.rig.server("")?;
        }
        if edge {
            drop(pair.edge);
            pair.edge = pair.rig.edge(0, "")?;
        }
        pair.echo_in_the_end(&[server.into(), edge.into()])?;
        assert_eq!(count(&pair.server, "/matches/0/players")?, 1);
    }
    Ok(())
}

fn keys_rotate_with_no_datagram_lost(io: &'static str) -> Result<()> {
    let mut pair = Pair::new(io, "", "")?;
    let old = fs::read_to_string(&pair.rig.key)?;
    let new = fs::read_to_string(keygen(&pair.rig.venue.proxy)?)?;
    // The last step outlasts the time for which a removed key still works.
    for (step, (keys, echoes)) in (1..).zip([(new.clone() + &old, 10), (new, 130)]) {
        fs::write(&pair.rig.key, keys)?;
        for daemon in [&mut pair.server, &mut pair.edge] {
            daemon.signal(Signal::SIGHUP)?;
            wait_for_log(daemon, "reloaded", step);
        }
        for _ in 0..echoes {
            pair.echo(b"playing")?;
            std::thread::sleep(Duration::from_millis(50));
        }
    }
    fs::write(&pair.rig.key, old)?;
    drop(pair.edge);
    let rig = &pair.rig;
    let _stale = rig.unlinked_edge(0, rig.edge_address(0), rig.tunnel_address(), "")?;
    wait_for_count(&pair.server, "/matches/0/events/wrong_key", 1);
    Ok(())
}
