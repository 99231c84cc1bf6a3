//! Every elastic flow is held to a share, and nothing else is.

use std::io::{Read, Write};
use std::net::Ipv6Addr;
use std::time::Duration;

use fairlag_test_support::iperf::{self, Direction};
use fairlag_test_support::rig::*;
use fairlag_test_support::tcp::{Pair, Protocol, Sender, Socket, set_option};
use fairlag_test_support::*;
use serde_json::Value;

fn is_queued(flow: &Value) -> bool {
    flow["down"]["control"] == "queue" && flow["down"]["share_bps"].is_number()
}

/// Waits until the gateway has held back, marked or dropped a packet.
fn wait_for_restraint(gateway: &Daemon) -> Result<Value> {
    wait_for_flow(gateway, is_queued)?;
    wait_for_status(gateway, |status| {
        ["acks_held", "ecn_marked", "dropped"]
            .iter()
            .any(|name| status["counters"][name].as_u64() > Some(0))
    })
}

#[test]
fn quic_is_elastic_and_held_to_its_share() -> Result<()> {
    let rig = Rig::new()?;
    let gateway = rig.gateway("")?;
    let download = quic::Server::start(&rig.server, rig.server.ipv4, "cubic")?
        .download(&rig.laptop, 4 * STRETCH)?;
    wait_for_restraint(&gateway)?;
    download.finish()?;
    let flow = wait_for_flow(&gateway, |flow| {
        flow["down"]["bytes"].as_u64() > Some(4 * STRETCH)
    })?;
    assert_eq!(flow["class"], "bulk-udp");
    Ok(())
}

#[test]
fn utp_is_elastic_and_held_to_its_share() -> Result<()> {
    let rig = Rig::new()?;
    let gateway = rig.gateway("")?;
    let download = utp::Download::start(&rig.laptop, &rig.server, rig.server.ipv4, 5 * STRETCH)?;
    wait_for_restraint(&gateway)?;
    download.finish()?;
    let flow = wait_for_flow(&gateway, |flow| {
        flow["down"]["bytes"].as_u64() > Some(STRETCH)
    })?;
    assert!(
        flow["proto"] == "udp" && flow["class"] == "bulk-udp",
        "{flow}"
    );
    Ok(())
}

/// A download that must be held to its share with its windows left alone.
fn expect_queue_alone(rig: &Rig, pair: Pair) -> Result<()> {
    let gateway = rig.gateway("")?;
    let watch = pair.watch(Sender::Server)?;
    let mut download = pair.transfer(Sender::Server)?;
    wait_for_restraint(&gateway)?;
    download.advance(STRETCH)?;
    expect_untouched(watch)
}

/// The start of both `tcp_md5sig` and `tcp_ao_add`: a `sockaddr_storage`.
fn key_for(peer: Ipv6Addr, rest: &[u8]) -> Vec<u8> {
    let mut key = [
        &(libc::AF_INET6 as u16).to_ne_bytes()[..],
        &[0; 6],
        &peer.octets(),
    ]
    .concat();
    key.resize(size_of::<libc::sockaddr_storage>(), 0);
    [&key, rest].concat()
}

#[test]
fn signed_segments_are_controlled_but_never_rewritten() -> Result<()> {
    let rig = Rig::new()?;
    let pair = Pair::new(&rig.laptop, &rig.server, rig.server.ipv6, Protocol::TCP)?;
    let sign = |socket: &Socket, peer| {
        let secret = [&[0, 0][..], &80_u16.to_ne_bytes(), &[0; 4], &[7; 80]].concat();
        set_option(
            socket,
            libc::IPPROTO_TCP,
            libc::TCP_MD5SIG,
            &key_for(peer, &secret),
        )
    };
    sign(&pair.client, rig.server.ipv6)?;
    sign(&pair.listener, rig.laptop.ipv6)?;
    expect_queue_alone(&rig, pair)?;
    assert_eq!(counter(&rig.server, "TcpExtTCPMD5Failure")?, 0);
    Ok(())
}

#[test]
fn mptcp_is_controlled_but_never_rewritten() -> Result<()> {
    let rig = Rig::new()?;
    expect_queue_alone(
        &rig,
        Pair::new(&rig.laptop, &rig.server, rig.server.ipv4, Protocol::MPTCP)?,
    )?;
    assert_eq!(counter(&rig.laptop, "MPTcpExtMPCapableSYNACKRX")?, 1);
    Ok(())
}

#[test]
fn a_download_older_than_the_gateway_is_controlled() -> Result<()> {
    let rig = Rig::new()?;
    let mut download = rig.download()?;
    let gateway = rig.gateway("")?;
    wait_for_restraint(&gateway)?;
    download.advance(STRETCH)
}

#[test]
fn a_game_loses_nothing_among_a_hundred_downloads() -> Result<()> {
    let rig = Rig::new()?;
    let near = rig.home.server("near", Path::rtt_ms(4))?;
    let gateway = rig.gateway("")?;
    let _downloads = iperf::Server::start(&near, near.ipv4)?.transfer(
        &rig.laptop,
        Direction::Down,
        120,
        "--parallel 100",
    )?;
    // Two segments each are more than the link holds, so windows alone cannot do.
    wait_for_status(&gateway, |status| {
        status["down"]["limited_flows"].as_u64() >= Some(90)
            && status["counters"]["acks_held"].as_u64() > Some(0)
    })?;
    let probes = irtt::Flow::start(
        &rig.laptop,
        &rig.server,
        rig.server.ipv4,
        Duration::from_secs(2),
    )?
    .finish()?;
    assert!(
        !probes.is_empty() && probes.iter().all(|probe| probe.rtt.is_some()),
        "{probes:?}"
    );
    Ok(())
}

#[test]
fn a_flood_that_looks_real_time_leaves_tcp_a_share() -> Result<()> {
    let rig = Rig::new()?;
    let gateway = rig.gateway("")?;
    let flood = "--udp --bitrate 15M --length 1000";
    let _flood = iperf::Server::start(&rig.server, rig.server.ipv4)?.transfer(
        &rig.laptop,
        Direction::Down,
        120,
        flood,
    )?;
    wait_for_flow(&gateway, |flow| flow["proto"] == "udp" && is_queued(flow))?;
    let _download = rig.download()?;
    wait_for_flow(&gateway, |flow| {
        flow["proto"] == "tcp"
            && flow["down"]["share_bps"].as_f64() >= Some(2e6)
            && flow["down"]["bytes"].as_u64() > Some(STRETCH)
    })?;
    assert!(count(&gateway, "dropped")? > 0);
    Ok(())
}

#[test]
fn one_connection_of_a_tv_gets_as_much_as_a_laptops_many() -> Result<()> {
    let rig = Rig::new()?;
    let tv = rig.home.device("tv")?;
    let gateway = rig.gateway("")?;
    let _many = iperf::Server::start(&rig.server, rig.server.ipv4)?.transfer(
        &rig.laptop,
        Direction::Down,
        120,
        "--parallel 30",
    )?;
    wait_for_status(&gateway, |status| {
        status["down"]["limited_flows"].as_u64() >= Some(30)
    })?;
    let _film =
        Pair::new(&tv, &rig.server, rig.server.ipv4, Protocol::TCP)?.transfer(Sender::Server)?;
    wait_for_flow(&gateway, |flow| {
        let half = flow["down"]["share_bps"]
            .as_f64()
            .is_some_and(|share| (4e6..6e6).contains(&share));
        half && flow["client"].to_string().contains(&tv.ipv4.to_string())
    })?;
    Ok(())
}

#[test]
fn a_game_over_tcp_is_neither_held_nor_dropped() -> Result<()> {
    let rig = Rig::new()?;
    let gateway = rig.gateway("")?;
    let [mut player, mut game] = rig.pair()?.connect()?;
    let mut message = [0; 100];
    for _ in 0..40 {
        player.write_all(&message)?;
        game.read_exact(&mut message)?;
        game.write_all(&message)?;
        player.read_exact(&mut message)?;
    }
    wait_for_flow(&gateway, |flow| {
        flow["down"]["packets"].as_u64() >= Some(40)
    })?;
    assert_eq!(
        (count(&gateway, "acks_held")?, count(&gateway, "dropped")?),
        (0, 0)
    );
    Ok(())
}

#[test]
fn traffic_within_the_home_is_not_charged_to_the_link() -> Result<()> {
    let rig = Rig::new()?;
    let (router, nas) = (&rig.home.router, Host::new("NAS")?);
    router.cable("lan2", &nas, "eth0")?;
    router.ip("address add 192.168.2.1/24 dev lan2")?;
    nas.ip("address add 192.168.2.2/24 dev eth0\nroute add default via 192.168.2.1")?;
    // Something has to slow these transfers, or they would fill the taps.
    rig.home
        .switch
        .run("tc qdisc add dev port2 root tbf rate 40mbit burst 10k latency 50ms")?;
    let gateway = start(router, &format!("gateway --lan lan lan2 {RATES}"))?;
    let pair = |server: &Host, address: std::net::IpAddr| {
        Pair::new(&rig.laptop, server, address, Protocol::TCP)
    };
    let across = pair(&nas, [192, 168, 2, 2].into())?;
    let watch = across.watch(Sender::Server)?;
    for pair in [
        across,
        pair(router, Home::ROUTER_IPV4.into())?,
        pair(router, Home::ROUTER_IPV6.into())?,
    ] {
        let mut transfer = pair.transfer(Sender::Server)?;
        transfer.advance(STRETCH)?;
        assert_eq!(status(&gateway)?["down"]["elastic_bps"].as_f64(), Some(0.0));
    }
    assert_eq!(count(&gateway, "windows_rewritten")?, 0);
    expect_untouched(watch)
}

#[test]
fn a_shared_medium_is_split_between_local_traffic_and_an_upload() -> Result<()> {
    let rig = Rig::new()?;
    let (router, tv) = (&rig.home.router, rig.home.device("tv")?);
    let gateway = start(router, "gateway --lan lan --shared 10mbit")?;
    let _film =
        Pair::new(&tv, router, Home::ROUTER_IPV4, Protocol::TCP)?.transfer(Sender::Server)?;
    let _upload = rig.pair()?.transfer(Sender::Client)?;
    for (local, way) in [(true, "down"), (false, "up")] {
        wait_for_flow(&gateway, |flow| {
            let half = flow[way]["share_bps"]
                .as_f64()
                .is_some_and(|share| (3.5e6..5.5e6).contains(&share));
            half && flow["local"] == local && flow[way]["bytes"].as_u64() > Some(STRETCH)
        })?;
    }
    Ok(())
}
