//! The internet links: which they are, what is counted on them, and the flows that never reach the
//! LAN.

use std::net::UdpSocket;
use std::time::Duration;

use fairlag_test_support::rig::*;
use fairlag_test_support::second_line::SecondLine;
use fairlag_test_support::tcp::{Pair, Protocol, Sender};
use fairlag_test_support::uplink::{qdiscs, wait_for_rate};
use fairlag_test_support::*;
use serde_json::{Value, json};

#[test]
fn the_routers_own_flows_have_windows_whoever_opens_them() -> Result<()> {
    let rig = Rig::new()?;
    let (router, server) = (&rig.home.router, &rig.server);
    let gateway = rig.gateway("")?;
    for (client, listener) in [(router, server), (server, router)] {
        for (address, sender) in listener
            .addresses()
            .into_iter()
            .zip([Sender::Server, Sender::Client])
        {
            let is_download = (sender == Sender::Server) == (client.ipv4 == router.ipv4);
            let pair = Pair::new(client, listener, address, Protocol::TCP)?;
            expect_share(
                &gateway,
                pair,
                sender,
                if is_download { "down" } else { "up" },
            )?;
        }
    }
    for host in [router, server] {
        assert_eq!(counter(host, "TcpInCsumErrors")?, 0);
    }
    Ok(())
}

#[test]
fn the_routers_held_acknowledgements_return() -> Result<()> {
    let rig = Rig::new()?;
    rig.expect_held_acks_of(&rig.home.router, &rig.gateway("")?)
}

#[test]
fn a_network_that_is_not_the_lan_is_controlled_on_the_link() -> Result<()> {
    let rig = Rig::new()?;
    let container = crate::routing::host_behind(&rig.home.router, true)?;
    let gateway = rig.gateway("")?;
    rig.expect_control_of(&container, &[rig.server.ipv4.into()])?;
    // The LAN's flows are not controlled a second time, even where no NAT changes them.
    let pair = Pair::new(&rig.laptop, &rig.server, rig.server.ipv6, Protocol::TCP)?;
    let mut download = pair.transfer(Sender::Server)?;
    download.advance(STRETCH)?;
    let flow = wait_for_flow(&gateway, |flow| {
        flow["client"]
            .to_string()
            .contains(&rig.laptop.ipv6.to_string())
            && flow["proto"] == "tcp"
    })?;
    let received = counter(&rig.laptop, "Ip6InOctets")?;
    assert!(
        flow["down"]["bytes"].as_u64() < Some(received * 3 / 2),
        "{flow}"
    );
    Ok(())
}

#[test]
fn what_the_firewall_drops_still_counts_against_the_link() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    router.nft(
        "table inet fw { chain in { type filter hook input priority 0; udp dport 9 drop; }; }",
    )?;
    let gateway = rig.gateway("")?;
    let socket = rig.server.enter(|| UdpSocket::bind("0.0.0.0:0"))?;
    wait_until("the flood shows as load", PATIENCE, || {
        for _ in 0..100 {
            socket.send_to(&[0; 1400], (router.ipv4, 9))?;
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(status(&gateway)?["down"]["elastic_bps"].as_u64() > Some(1_000_000))
    })?;
    assert!(!gateway.json("flows")?.to_string().contains(":9\""));
    Ok(())
}

fn names(status: &Value) -> Value {
    let links = status["links"].as_array().into_iter().flatten();
    links.map(|it| json!([it["name"], it["line"]])).collect()
}

#[test]
fn each_line_has_its_own_capacity_and_shares() -> Result<()> {
    let rig = Rig::new()?;
    let line = SecondLine::new(
        &rig.home,
        Mbit(40.0),
        Mbit(40.0),
        Duration::from_millis(100),
    )?;
    let tv = rig.home.device("tv")?;
    line.carry(&rig.home, &tv)?;
    let gateway = rig.gateway("--wan wan wan2:4mbit:2mbit")?;
    wait_for_rate(&rig.home.router, "wan2", "1980Kbit")?;
    let _first = rig.download()?;
    let _second =
        Pair::new(&tv, &rig.server, rig.server.ipv4, Protocol::TCP)?.transfer(Sender::Server)?;
    // Each has 96% of its line.
    for (device, share) in [
        (&rig.laptop, 9_500_000..=9_600_000),
        (&tv, 3_750_000..=3_840_000),
    ] {
        wait_for_flow(&gateway, |flow| {
            flow["client"]
                .to_string()
                .contains(&format!("{}:", device.ipv4))
                && flow["down"]["share_bps"]
                    .as_u64()
                    .is_some_and(|it| share.contains(&it))
        })?;
    }
    Ok(())
}

#[test]
fn links_come_go_and_fail_over() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    let before = qdiscs(router, "wan")?;
    let gateway = rig.gateway("")?;
    let expect_links = |links: Value| wait_for_status(&gateway, |it| names(it) == links);
    expect_links(json!([["wan", 0]]))?;
    let _line = SecondLine::new(&rig.home, Mbit(8.0), Mbit(8.0), Duration::from_millis(100))?;
    expect_links(json!([["wan", 0], ["wan2", 1]]))?;

    let routes = router.run("ip route show default dev wan")?;
    router.ip("route delete default dev wan\nroute delete ::/0 dev wan")?;
    expect_links(json!([["wan2", 1]]))?;
    wait_until("the first link is as it was", PATIENCE, || {
        Ok(qdiscs(router, "wan")? == before)
    })?;
    // The rates that were given are the first line's, so the second learns its own.
    let download = rig.download()?;
    wait_for_status(&gateway, |it| {
        let capacity = it["links"][0]["down"]["capacity_bps"].as_u64();
        capacity.is_some_and(|it| it < 9_000_000)
    })?;
    drop(download);

    router.ip(&format!("route add {} dev wan", routes.trim()))?;
    expect_links(json!([["wan", 0], ["wan2", 1]]))?;
    wait_for_rate(router, "wan", "9900Kbit")?;
    rig.expect_control_of(&rig.laptop, &[rig.server.ipv4.into()])
}

#[test]
fn a_bad_wan_gets_one_line() -> Result<()> {
    let rig = Rig::new()?;
    for (wan, cause) in [
        ("lan", "both --lan and --wan"),
        ("wan wan", "twice"),
        ("wan:30mbit", "eth1:30mbit:5mbit"),
    ] {
        let text = refusal(
            &rig.home.router,
            fairlag(&format!("gateway --lan lan --wan {wan}")),
            2,
        )?;
        assert!(
            text.lines().next().is_some_and(|it| it.contains(cause)),
            "{text}"
        );
    }
    let gateway = rig.gateway("--wan wna")?;
    let log = gateway.stderr();
    let [line] = Vec::from_iter(log.lines().filter(|it| it.contains("wna")))[..] else {
        panic!("{log}");
    };
    assert!(
        line.contains("no such interface") && line.contains("wan"),
        "{line}"
    );
    assert!(status(&gateway)?["problems"].to_string().contains("wna"));
    rig.expect_control_of(&rig.laptop, &[rig.server.ipv4.into()])
}
