//! The capabilities in the systemd units: a user other than root needs each, and no more.

use std::fs;
use std::net::IpAddr;
use std::process::Command;

use anyhow::Context;
use fairlag_test_support::rig::{RATES, Rig};
use fairlag_test_support::*;
use serde_json::Value;

use crate::scene::*;

/// A unit's capabilities, as setpriv names them.
fn capabilities(role: &str) -> Result<Vec<String>> {
    let unit = fs::read_to_string(deployed(&format!("systemd/fairlag-{role}.service")))?;
    let list = unit
        .lines()
        .find_map(|line| line.strip_prefix("AmbientCapabilities="));
    let list = list.context("the unit has no capabilities")?;
    assert!(unit.contains(&format!("CapabilityBoundingSet={list}\n")));
    Ok(list
        .split(' ')
        .map(|name| name.replace("CAP_", "+").to_lowercase())
        .collect())
}

/// The binary on a prepared host, run by an ordinary user with these capabilities.
fn confined(capabilities: &[String], arguments: &str) -> Command {
    let set = format!("-all,{}", capabilities.join(","));
    command(&format!(
        "prlimit --memlock=65536 setpriv --reuid 4000 --regid 4000 --clear-groups --no-new-privs \
         --inh-caps={set} --ambient-caps={set} --bounding-set={set} /dev/shm/fairlag {arguments}"
    ))
}

/// Starts a daemon with its unit's capabilities, having seen it fail without each of them.
fn start_with_the_least(host: &Host, role: &str, flags: &str) -> Result<Process> {
    let (all, arguments) = (capabilities(role)?, format!("{role} {flags}"));
    for index in 0..all.len() {
        let mut fewer = all.clone();
        let lacked = fewer.remove(index);
        let message = refusal(host, confined(&fewer, &arguments), 1).context(lacked.clone())?;
        assert!(
            message
                .to_lowercase()
                .contains(&lacked.replace('+', "cap_")),
            "{lacked}: {message}"
        );
    }
    launch(host, confined(&all, &arguments), role)
}

fn count(host: &Host, pointer: &str) -> Result<u64> {
    let status: Value = serde_json::from_str(&host.run("/dev/shm/fairlag status --json")?)?;
    let count = status["daemons"][0]
        .pointer(pointer)
        .and_then(Value::as_u64);
    count.with_context(|| format!("no {pointer} in {status}"))
}

#[test]
fn the_gateway_lowers_windows_and_returns_held_frames() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    prepare(router)?;
    let _gateway = start_with_the_least(router, "gateway", &format!("--lan lan {RATES}"))?;
    rig.expect_control_of(&rig.laptop, &[IpAddr::from(rig.server.ipv4)])?;
    let crowd = (0..16).map(|_| rig.pair()?.transfer(tcp::Sender::Server));
    let _crowd = crowd.collect::<Result<Vec<_>>>()?;
    wait_until("frames were held", PATIENCE, || {
        Ok(count(router, "/counters/acks_held")? > 100)
    })?;
    assert_eq!(count(router, "/counters/releases_failed")?, 0);
    Ok(())
}

/// Starts a daemon that listens on port 7000.
fn start_on_af_xdp(host: &Host, role: &str, flags: &str) -> Result<Process> {
    prepare(host)?;
    fs::write(host.scratch("key"), "0123456789abcdef".repeat(4))?;
    host.run("install -m 600 -o 4000 /dev/shm/key /run/key")?;
    let flags = format!("{flags} --listen 0.0.0.0:7000 --key-file /run/key --io xdp");
    start_with_the_least(host, role, &flags)
}

fn expect_af_xdp(host: &Host) -> Result<()> {
    wait_until("AF_XDP has sent and received", PATIENCE, || {
        Ok(count(host, "/datagrams/xdp_sent")? > 0 && count(host, "/datagrams/xdp_received")? > 0)
    })
}

#[test]
fn the_proxies_carry_a_match_on_af_xdp() -> Result<()> {
    let venue = Venue::new(Emulator::DelayLine)?;
    let edge = venue.edge(None)?;
    let (game, tunnel) = (
        (venue.game.ipv4, 27960),
        format!("{}:7000", venue.proxy.ipv4),
    );
    let mut daemons = Vec::new();
    for (host, role, flags) in [
        (
            &venue.proxy,
            "server-proxy",
            format!("--game {}:{}", game.0, game.1),
        ),
        (&edge.proxy, "player-proxy", format!("--upstream {tunnel}")),
    ] {
        daemons.push(start_on_af_xdp(host, role, &flags)?);
    }
    let _game = Game::start(&venue.game, game, GameRules::default())?;
    let seat = Seat {
        host: &edge.players,
        server: (edge.proxy.ipv4, 7000).into(),
    };
    let players = Players::start([seat], GameRules::default())?;
    players.wait_until_joined()?;
    expect_af_xdp(&venue.proxy)?;
    expect_af_xdp(&edge.proxy)
}

#[test]
fn relays_form_a_mesh_on_af_xdp() -> Result<()> {
    let venue = Venue::new(Emulator::DelayLine)?;
    let mut relays = Vec::new();
    for (host, peer) in [(&venue.game, &venue.proxy), (&venue.proxy, &venue.game)] {
        let flags = format!("--peer {}:7000", peer.ipv4);
        relays.push(start_on_af_xdp(host, "relay", &flags)?);
    }
    wait_until("they have met", PATIENCE, || {
        Ok(count(&venue.game, "/relays")? == 2)
    })?;
    expect_af_xdp(&venue.game)
}

#[test]
fn a_key_mounted_as_a_kubernetes_secret_serves_a_user_with_no_capabilities() -> Result<()> {
    let host = lone_host()?;
    for line in [
        "mkdir -m 755 /run/..1",
        "install -m 440 -g 4000 /run/fairlag.key /run/..1",
        "ln -s ..1 /run/..data",
        "ln -sf ..data/fairlag.key /run/fairlag.key",
    ] {
        host.run(line)?;
    }
    let user = "setpriv --reuid 4000 --regid 4000 --clear-groups /dev/shm/fairlag";
    let server = launch(
        &host,
        command(&format!("{user} {SERVER_PROXY}")),
        "server-proxy",
    )?;
    let _edge = start(&host, PLAYER_PROXY)?;
    play(&host)?;
    assert!(!server.stderr().contains("readable"), "{}", server.stderr());
    Ok(())
}
