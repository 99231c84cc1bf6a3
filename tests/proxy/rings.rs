//! The faults that AF_XDP programs are known for.

use std::collections::HashSet;
use std::time::Duration;

use fairlag_test_support::{
    Host, PATIENCE, Result, Signal, attached, command, start, wait_for_port, wait_until,
};

use crate::hostile::{events, send_junk};
use crate::rig::{
    Duel, EDGE_PORT, Pair, Peer, Rig, at, count, stage, status, wait_for, wait_for_count,
    wait_for_links, wait_for_log,
};

on_both_back_ends!(
    held_burst_of_256_is_all_sent_in_silence,
    full_ring_is_counted_and_recovers
);

/// Receive frames of an interface with one queue.
const FRAMES: usize = 4096;

#[test]
fn no_frame_leaks_through_ten_times_the_frame_count_in_junk() -> Result<()> {
    let pair = Pair::new("xdp", "", "")?;
    let junk: Vec<Vec<u8>> = (0..10 * FRAMES)
        .map(|index| vec![index as u8; index % 1400])
        .collect();
    send_junk(
        &pair.rig.player(0)?,
        &pair.rig,
        &pair.server,
        &junk,
        &["malformed"],
    )?;
    assert!(count(&pair.server, "/datagrams/xdp_received")? > junk.len() as u64);
    // Three times the send frames, to show that those come back too.
    (0..3000).try_for_each(|_| pair.echo(b"valid"))?;
    let datagrams = &status(&pair.server)?["datagrams"];
    assert!(datagrams["xdp_sent"].as_u64() > Some(5000), "{datagrams}");
    assert_eq!(
        (&datagrams["receive_overflows"], &datagrams["send_errors"]),
        (&0.into(), &0.into())
    );
    Ok(())
}

#[test]
fn fifty_restarts_with_no_pause_all_get_af_xdp() -> Result<()> {
    let mut pair = Pair::new("xdp", "", "")?;
    for restart in 0..50 {
        if restart % 2 == 0 {
            drop(pair.server);
        } else {
            pair.server.stop(Signal::SIGTERM)?;
        }
        pair.server = pair.rig.server("")?;
    }
    pair.echo_in_the_end(b"still here")
}

#[test]
fn every_queue_of_four_is_served_for_every_worker() -> Result<()> {
    let rig = Rig::new("xdp", &[0])?;
    let (proxy, players, game) = (&rig.edges[0].proxy, Host::new("players")?, rig.game()?);
    let queues = "numrxqueues 4 numtxqueues 4";
    let mut sleeper = players.spawn(command("sleep 600"))?;
    let namespace = format!("/proc/{}/ns/net", sleeper.id());
    proxy.ip(&format!(
        "link add wide index 501 {queues} up type veth peer name wide index 502 {queues} netns {namespace}
         address add 198.19.0.1/24 dev wide"
    ))?;
    sleeper.signal(Signal::SIGKILL)?;
    players.ip("link set wide up\naddress add 198.19.0.2/24 dev wide")?;

    let config = proxy.scratch("fairlag.toml");
    let matches =
        [1, 2].map(|port| format!("[[player-proxy.match]]\nlisten = '198.19.0.1:{port}'\n"));
    std::fs::write(&config, matches.concat())?;
    let _server = rig.server("")?;
    let flags = format!(
        "--upstream {} --workers 2 --config {}",
        rig.tunnel_address(),
        config.display()
    );
    let edge = rig.start(proxy, &format!("player-proxy {flags}"))?;
    wait_for_links(&edge);
    let mut seats = HashSet::new();
    let sockets: Vec<_> = (0..128)
        .map(|_| Peer::new(&players, "198.19.0.2:0".parse()?))
        .collect::<Result<_>>()?;
    for (index, player) in (0..).zip(&sockets) {
        seats.insert(player.echo(at([198, 19, 0, 1], 1 + index % 2), &game, b"hello")?);
    }
    assert_eq!(
        (seats.len(), count(&edge, "/datagrams/socket_received")?),
        (128, 0)
    );
    let statistics = proxy.run("ethtool -S wide")?;
    let redirects = statistics
        .lines()
        .filter(|line| line.contains("xdp_redirect:") && !line.ends_with(" 0"));
    assert_eq!(redirects.count(), 4, "{statistics}");
    Ok(())
}

fn held_burst_of_256_is_all_sent_in_silence(io: &'static str) -> Result<()> {
    stage(|| {
        let duel = Duel::new(io, 600, "--max-wait 2s")?;
        duel.tick()?;
        (0..=255).for_each(|index| duel.act(0, &[index; 100]));
        (0..=255).try_for_each(|index| duel.game.expect(&[index; 100]).map(drop))?;
        let hold = &status(&duel.server)?["matches"][0]["hold_ms"];
        Ok(hold["p50"].as_f64() > Some(100.0))
    })
}

fn full_ring_is_counted_and_recovers(io: &'static str) -> Result<()> {
    let mut pair = Pair::new(io, "", "")?;
    drop(pair.edge);
    pair.server.signal(Signal::SIGSTOP)?;
    let sent = 3 * FRAMES as u64;
    (0..sent).for_each(|_| pair.player.send(&[0; 1000], pair.rig.tunnel_address()));
    pair.server.signal(Signal::SIGCONT)?;
    wait_for_count(&pair.server, "/datagrams/receive_overflows", 1000);
    wait_for("every datagram is accounted for", || {
        Ok(events(&pair.server, &["malformed"])?
            + count(&pair.server, "/datagrams/receive_overflows")?
            >= sent - in_the_wire(&pair.rig)?)
    });
    pair.edge = pair.rig.edge(0, "")?;
    pair.echo_in_the_end(b"recovered")
}

/// Frames that the router's veth dropped before the proxy's host had them.
fn in_the_wire(rig: &Rig) -> Result<u64> {
    Ok(rig
        .venue
        .core
        .run("cat /sys/class/net/port1/statistics/tx_dropped")?
        .trim()
        .parse()?)
}

#[test]
fn arp_neighbour_discovery_ping_ssh_and_other_ports_keep_working() -> Result<()> {
    let rig = Rig::new("xdp", &[0])?;
    let (proxy, players, metro) = (
        &rig.edges[0].proxy,
        &rig.edges[0].players,
        &rig.edges[0].metro,
    );
    let _edge = rig.unlinked_edge(
        0,
        at(std::net::Ipv6Addr::UNSPECIFIED, EDGE_PORT),
        rig.tunnel_address(),
        "",
    )?;
    assert_eq!(attached(proxy, "eth0")?, ["xdp"]);
    let key = proxy.scratch("host-key");
    proxy.run(&format!("dropbearkey -t ed25519 -f {}", key.display()))?;
    let pid = proxy.scratch("pid");
    // On the proxy's own port number, but TCP.
    let mut ssh = proxy.spawn(command(&format!(
        "dropbear -FEsg -p {EDGE_PORT} -r {} -P {}",
        key.display(),
        pid.display()
    )))?;
    wait_until("ssh listens", PATIENCE, || {
        Ok(proxy.run("ss -tln")?.contains(&format!(":{EDGE_PORT}")))
    })?;
    wait_for_port(&mut ssh, EDGE_PORT)?;
    for (address, own) in proxy.addresses().into_iter().zip(players.addresses()) {
        metro.run("ip neighbour flush all")?;
        proxy.run("ip neighbour flush all")?;
        players.run(&format!("ping -c 1 -w 30 {address}"))?;
        let scan = players.run(&format!(
            "ssh-keyscan -T 30 -t ed25519 -p {EDGE_PORT} {address}"
        ))?;
        assert!(scan.contains("ssh-ed25519"), "{scan}");
        let other = Peer::new(proxy, at(address, EDGE_PORT + 1))?;
        Peer::new(players, at(own, 0))?.send(b"not ours", other.address());
        other.expect(b"not ours")?;
    }
    // What the host only forwards is not taken either, though the port is the same.
    let behind = Host::new("behind")?;
    proxy.cable("eth1", &behind, "eth0")?;
    proxy.forward()?;
    proxy.ip("address add 198.19.0.1/24 dev eth1")?;
    behind.ip("address add 198.19.0.2/24 dev eth0")?;
    metro.ip(&format!("route add 198.19.0.0/24 via {}", proxy.ipv4))?;
    let theirs = Peer::new(&behind, at([198, 19, 0, 2], EDGE_PORT))?;
    rig.player(0)?.send(b"passing through", theirs.address());
    theirs.expect(b"passing through").map(drop)
}

#[test]
fn auto_takes_af_xdp_or_falls_back_and_says_why() -> Result<()> {
    let rig = Rig::new("auto", &[0])?;
    let first = rig.server("")?;
    assert_eq!(status(&first)?["interfaces"][0]["mode"], "native");
    let second = rig.server_at(at(rig.venue.proxy.ipv4, 1), rig.game_address(), "")?;
    let key = rig.key.display();
    let local = start(
        &rig.venue.game,
        &format!("server-proxy --listen 127.0.0.1:1 --game 127.0.0.1:2 --key-file {key}"),
    )?;
    for (daemon, why) in [
        (&second, "another XDP program"),
        (&local, "Ethernet interface"),
    ] {
        let status = status(daemon)?;
        assert!(
            status["io"] == "socket" && status["fallback"].to_string().contains(why),
            "{status}"
        );
        wait_for_log(daemon, why, 1);
    }
    // The second daemon's port passes the first one's program.
    let (game, player) = (rig.game()?, rig.player(0)?);
    let _edge = rig.edge_at(0, rig.edge_address(0), at(rig.venue.proxy.ipv4, 1), "")?;
    player.echo(rig.edge_address(0), &game, b"beside").map(drop)
}

#[test]
fn explicit_xdp_works_in_generic_mode_on_a_bridge() -> Result<()> {
    let rig = Rig::new("xdp", &[0])?;
    let proxy = &rig.venue.proxy;
    let route = proxy
        .run("ip -4 route show default")?
        .replace("eth0", "br0");
    proxy.ip(&format!(
        "link add br0 up type bridge\naddress flush dev eth0\nlink set eth0 master br0
         address add {}/30 dev br0\nroute add {}",
        proxy.ipv4,
        route.trim()
    ))?;
    let pair = Pair::on(rig, "", "")?;
    pair.echo(b"bridged")?;
    let status = status(&pair.server)?;
    assert!(
        status["interfaces"][0]["mode"] == "generic"
            && status["datagrams"]["xdp_received"].as_u64() > Some(3),
        "{status}"
    );
    assert_eq!(pair.game.receive_within(Duration::from_millis(10)), None);
    Ok(())
}
