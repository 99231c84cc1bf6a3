//! The scheduler on the uplink: what it sends first, and that it leaves the router as it was.

use std::net::UdpSocket;
use std::time::Duration;

use fairlag_test_support::rig::*;
use fairlag_test_support::tcp::Sender;
use fairlag_test_support::uplink::{ELASTIC, GAMES, packets, qdiscs, wait_for_rate};
use fairlag_test_support::*;

/// 99% of the rate that the rig's gateway is told.
const SCHEDULED: &str = "9900Kbit";

#[test]
fn a_game_has_the_first_class_behind_nat_on_either_hook() -> Result<()> {
    for hook in ["xdp", "tc"] {
        let rig = Rig::new()?;
        let router = &rig.home.router;
        let before = qdiscs(router, "wan")?;
        let gateway = rig.gateway(&format!("--hook {hook}"))?;
        wait_for_rate(router, "wan", SCHEDULED)?;
        let mut upload = rig.pair()?.transfer(Sender::Client)?;
        upload.advance(STRETCH / 3)?;
        assert_eq!(packets(router, "wan", GAMES)?, 0);
        assert!(packets(router, "wan", ELASTIC)? > 100);

        let _game = irtt::Flow::start(&rig.laptop, &rig.server, rig.server.ipv4, PATIENCE)?;
        wait_until("the game is sent first", PATIENCE, || {
            Ok(packets(router, "wan", GAMES)? > 10)
        })?;
        assert!(status(&gateway)?["links"][0]["scheduler"].is_string());
        gateway.stop(Signal::SIGTERM)?;
        assert_eq!(qdiscs(router, "wan")?, before);
        assert_eq!(attached(router, "wan")?, [""; 0]);
    }
    Ok(())
}

#[test]
fn acknowledgements_go_past_the_scheduler_only_while_the_uplink_is_idle() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    let _gateway = rig.gateway("")?;
    wait_for_rate(router, "wan", SCHEDULED)?;
    let gone_past = || {
        let statistics = router.run("tc qdisc show dev wan root")?;
        let mut words = statistics.split_whitespace();
        words.find(|it| *it == "direct_packets_stat");
        anyhow::Ok(words.next().unwrap_or_default().parse::<u64>()?)
    };
    let mut download = rig.pair()?.transfer(Sender::Server)?;
    wait_until("they go past", PATIENCE, || Ok(gone_past()? > 100))?;

    let mut upload = rig.pair()?.transfer(Sender::Client)?;
    upload.advance(STRETCH)?;
    wait_until("they are scheduled", PATIENCE, || {
        let before = gone_past()?;
        download.advance(STRETCH / 6)?;
        Ok(gone_past()? == before)
    })
}

/// Sends a burst far beyond the scheduler's rate, and tells whether all of it went past its classes.
fn burst_is_unscheduled(rig: &Rig) -> Result<bool> {
    let router = &rig.home.router;
    let socket = router.enter(|| UdpSocket::bind("0.0.0.0:0"))?;
    let before = packets(router, "wan", ELASTIC)?;
    for _ in 0..20 {
        socket.send_to(&[0; 1400], (rig.server.ipv4, 9))?;
    }
    std::thread::sleep(Duration::from_millis(50));
    Ok(packets(router, "wan", ELASTIC)? == before)
}

#[test]
fn a_frozen_or_killed_daemon_caps_nothing_and_its_successor_restores_the_qdisc() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    router.run("tc qdisc add dev wan root handle 7: pfifo limit 77")?;
    let before = qdiscs(router, "wan")?;
    let mut gateway = rig.gateway("")?;
    wait_for_rate(router, "wan", SCHEDULED)?;
    for (signal, unscheduled) in [
        (Signal::SIGSTOP, true),
        (Signal::SIGCONT, false),
        (Signal::SIGKILL, true),
    ] {
        gateway.signal(signal)?;
        wait_until(&format!("{signal} has told"), PATIENCE, || {
            Ok(burst_is_unscheduled(&rig)? == unscheduled)
        })?;
    }
    gateway.wait(PATIENCE)?;
    rig.pair()?.transfer(Sender::Client)?.advance(STRETCH)?;

    let successor = rig.gateway("")?;
    wait_until("it schedules", PATIENCE, || {
        Ok(!burst_is_unscheduled(&rig)?)
    })?;
    successor.stop(Signal::SIGTERM)?;
    assert_eq!(qdiscs(router, "wan")?, before);
    Ok(())
}

#[test]
fn anothers_shaper_is_left_alone_whenever_it_comes() -> Result<()> {
    const SHAPER: &str =
        "tc qdisc replace dev wan root handle 1: tbf rate 30mbit burst 9k limit 99k";
    let rig = Rig::new()?;
    let router = &rig.home.router;
    router.run(SHAPER)?;
    let theirs = qdiscs(router, "wan")?;
    let gateway = rig.gateway("")?;
    let says_so = |status: &serde_json::Value| {
        status["links"][0]["detail"]
            .to_string()
            .contains("another shaper (tbf)")
    };
    assert!(says_so(&status(&gateway)?) && gateway.stderr().contains("another shaper (tbf)"));
    assert_eq!(qdiscs(router, "wan")?, theirs);

    router.run("tc qdisc del dev wan root")?;
    wait_for_rate(router, "wan", SCHEDULED)?;
    router.run(SHAPER)?;
    wait_for_status(&gateway, says_so)?;
    gateway.stop(Signal::SIGTERM)?;
    assert_eq!(qdiscs(router, "wan")?, theirs);
    Ok(())
}

#[test]
fn the_scheduler_follows_the_config_and_the_learned_rate() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    let (before, config) = (qdiscs(router, "wan")?, router.scratch("gateway.toml"));
    let write = |keys: &str| std::fs::write(&config, format!("version = 1\n[gateway]\n{keys}\n"));
    write("up = '4mbit'\nshape = false")?;
    let mut gateway = start(
        router,
        &format!("gateway --lan lan --config {}", config.display()),
    )?;
    assert_eq!(qdiscs(router, "wan")?, before);
    for (keys, rate) in [
        ("up = '4mbit'", "3960Kbit"),
        ("wan = 'wan:50mbit:8mbit'", "7920Kbit"),
    ] {
        write(keys)?;
        gateway.signal(Signal::SIGHUP)?;
        wait_for_rate(router, "wan", rate)?;
    }
    write("up = 'auto'")?;
    gateway.signal(Signal::SIGHUP)?;
    wait_until("a guess caps nothing", PATIENCE, || {
        Ok(qdiscs(router, "wan")? == before)
    })?;
    rig.home.up.set_rate(Mbit(6.0))?;
    let _upload = rig.pair()?.transfer(Sender::Client)?;
    wait_for_status(&gateway, |it| {
        it["links"][0]["scheduler"].is_string() && it["up"]["capacity_bps"].is_number()
    })?;
    gateway.stop(Signal::SIGTERM)?;

    let _gateway = rig.gateway("--no-shape")?;
    assert_eq!(qdiscs(router, "wan")?, before);
    Ok(())
}

#[test]
fn what_the_user_calls_local_is_neither_scheduled_nor_counted() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    let config = router.scratch("gateway.toml");
    std::fs::write(
        &config,
        format!("version = 1\n[gateway]\nlocal = '{}/32'\n", rig.server.ipv4),
    )?;
    let gateway = rig.gateway(&format!("--config {}", config.display()))?;
    wait_for_rate(router, "wan", SCHEDULED)?;
    let mut upload = rig.pair()?.transfer(Sender::Client)?;
    upload.advance(2 * STRETCH)?;
    assert!(status(&gateway)?["up"]["elastic_bps"].as_u64() < Some(100_000));
    assert!(packets(router, "wan", ELASTIC)? < 50);
    Ok(())
}
