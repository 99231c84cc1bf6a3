//! The router's own rules and routes work as they do without the gateway, and only what crosses
//! the internet link is charged to it.

use std::net::{IpAddr, Ipv4Addr};

use fairlag_test_support::rig::*;
use fairlag_test_support::tcp::{Pair, Protocol, Sender};
use fairlag_test_support::*;

#[test]
fn a_held_frame_keeps_its_mark_and_priority() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    rig.bridge_lan()?;
    // Each is set before the gateway's hook on the bridge, and checked after it.
    router.nft(
        "table bridge ports {
            chain in {
                type filter hook prerouting priority -300; meta mark set 0x17 meta priority set 1:2
            }
            chain out {
                type filter hook output priority 0
                ip protocol tcp meta mark != 0x18 counter
                ip protocol tcp meta priority != 1:3 counter
            }
        }
        table ip routed {
            chain in {
                type filter hook prerouting priority raw
                iifname br0 meta mark != 0x17 counter
                iifname br0 meta priority != 1:2 counter
            }
            chain out {
                type filter hook postrouting priority 0
                oifname br0 meta mark set 0x18 meta priority set 1:3
            }
        }",
    )?;
    // Only what has the mark finds the way out.
    let default = router.run("ip route show default")?;
    router.ip(&format!(
        "route add {} table 7\nroute delete default\nrule add fwmark 0x17 table 7",
        default.trim()
    ))?;
    let gateway = start(router, &format!("gateway --lan br0 {RATES}"))?;
    rig.expect_held_acks_to_return(&gateway)?;
    let rules = router.run("nft list ruleset")?;
    assert_eq!(rules.matches("counter packets 0 ").count(), 4, "{rules}");
    assert_eq!(counter(router, "IpExtInNoRoutes")?, 0);
    Ok(())
}

/// Puts a host at 172.17.0.2 behind the router's `inner`, which is a bridge's port or not.
pub(crate) fn host_behind(router: &Host, bridged: bool) -> Result<Host> {
    let host = Host::new("container")?;
    router.cable("inner", &host, "eth0")?;
    router.ip(match bridged {
        true => {
            "link add docker0 up type bridge
             link set inner master docker0
             address add 172.17.0.1/16 dev docker0
             address add fd00:17::1/64 dev docker0"
        }
        false => "address add 172.17.0.1/16 dev inner\naddress add fd00:17::1/64 dev inner",
    })?;
    host.ip("address add 172.17.0.2/16 dev eth0
             address add fd00:17::2/64 dev eth0
             route add default via 172.17.0.1
             route add ::/0 via fd00:17::1")?;
    Ok(host)
}

/// Copies both ways between the laptop and `server`, which it knows by `address`.
fn expect_left_alone(rig: &Rig, gateway: &Daemon, server: &Host, address: IpAddr) -> Result<()> {
    let before = count(gateway, "windows_rewritten")?;
    for sender in [Sender::Server, Sender::Client] {
        let pair = Pair::new(&rig.laptop, server, address, Protocol::TCP)?;
        let watch = pair.watch(sender)?;
        let mut transfer = pair.transfer(sender)?;
        transfer.advance(STRETCH)?;
        let status = status(gateway)?;
        for link in ["down", "up"] {
            assert_eq!(status[link]["elastic_bps"].as_f64(), Some(0.0), "{address}");
        }
        drop(transfer);
        expect_untouched(watch)?;
    }
    assert_eq!(count(gateway, "windows_rewritten")?, before, "{address}");
    assert_eq!(count(gateway, "acks_held")? + count(gateway, "dropped")?, 0);
    Ok(())
}

/// Something has to slow a local transfer, or it would fill the taps.
fn slow_the_laptop(rig: &Rig) -> Result<()> {
    for (host, port) in [(&rig.home.switch, "port2"), (&rig.laptop, "eth0")] {
        host.run(&format!(
            "tc qdisc add dev {port} root tbf rate 60mbit burst 10k latency 50ms"
        ))?;
    }
    Ok(())
}

#[test]
fn containers_and_unnamed_networks_are_not_charged_to_the_link() -> Result<()> {
    const BEYOND: Ipv4Addr = Ipv4Addr::new(10, 9, 0, 1);
    const SERVICE: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
    for (bridged, hook) in [(true, "--hook xdp"), (false, "--hook tc")] {
        let rig = Rig::new()?;
        let router = &rig.home.router;
        slow_the_laptop(&rig)?;
        let container = host_behind(router, bridged)?;
        // A network behind the container, and a service whose address leads to the internet.
        router.ip("route add 10.9.0.0/16 via 172.17.0.2")?;
        container.ip(&format!(
            "address add {BEYOND} dev lo\naddress add {SERVICE} dev lo"
        ))?;
        let translate = |host: &Host, from: Ipv4Addr, to: Ipv4Addr| {
            host.nft(&format!(
                "table ip service {{ chain in {{
                    type nat hook prerouting priority dstnat; ip daddr {from} dnat to {to}
                }}; }}"
            ))
        };
        translate(router, SERVICE, Ipv4Addr::new(172, 17, 0, 3))?;
        container.ip("address add 172.17.0.3/16 dev eth0")?;
        translate(&container, Ipv4Addr::new(172, 17, 0, 3), SERVICE)?;

        let gateway = rig.gateway(hook)?;
        let direct = ["172.17.0.2".parse()?, "fd00:17::2".parse()?];
        for address in direct.into_iter().chain([BEYOND.into(), SERVICE.into()]) {
            expect_left_alone(&rig, &gateway, &container, address)?;
        }
        rig.expect_control_of(&rig.laptop, &[rig.server.ipv4.into()])?;
    }
    Ok(())
}

#[test]
fn a_home_server_behind_a_public_address_is_not_charged_to_the_link() -> Result<()> {
    const PUBLIC: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
    let rig = Rig::new()?;
    let nas = rig.home.device("NAS")?;
    slow_the_laptop(&rig)?;
    // Hairpin NAT, on a router whose public address belongs to another router in front of it.
    rig.home.router.nft(&format!(
        "table ip hairpin {{
            chain in {{ type nat hook prerouting priority dstnat; ip daddr {PUBLIC} dnat to {0}; }}
            chain out {{ type nat hook postrouting priority srcnat; ip daddr {0} masquerade; }}
        }}",
        nas.ipv4
    ))?;
    nas.ip(&format!("address add {PUBLIC} dev lo"))?;
    nas.nft(&format!(
        "table ip back {{ chain in {{ type nat hook prerouting priority dstnat; dnat to {PUBLIC}; }}; }}"
    ))?;
    expect_left_alone(&rig, &rig.gateway("")?, &nas, PUBLIC.into())
}

#[test]
fn many_routes_that_keep_changing_cost_no_flow_its_window() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    let gateway = rig.gateway("")?;
    let mut download = rig.download()?;
    for first in 1..4 {
        let route = |n: u32| format!("route add 11.{first}.{}.{} dev wan\n", n / 256, n % 256);
        router.ip(&String::from_iter((0..10_000).map(route)))?;
        download.advance(STRETCH)?;
    }
    let watch = download.watch()?;
    download.advance(STRETCH)?;
    assert_eq!(count(&gateway, "dropped")?, 0);
    expect_lowered(watch)
}

#[test]
fn a_running_flow_follows_a_change_of_routes() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    slow_the_laptop(&rig)?;
    let gateway = rig.gateway("")?;
    let other = host_behind(router, false)?;
    let pair = Pair::new(&rig.laptop, &other, [172, 17, 0, 2], Protocol::TCP)?;
    let mut copy = pair.transfer(Sender::Server)?;
    let mut expect = |local: bool| {
        wait_for_flow(&gateway, |flow| {
            flow["proto"] == "tcp" && flow["local"] == local
        })?;
        copy.advance(STRETCH)
    };
    expect(true)?;
    // With a default route, the interface is a second internet link.
    router.ip("route add default via 172.17.0.2 metric 900")?;
    expect(false)?;
    router.ip("route delete default via 172.17.0.2 metric 900")?;
    expect(true)
}

#[test]
fn a_load_on_the_link_that_the_gateway_does_not_see_is_reported() -> Result<()> {
    let rig = Rig::new()?;
    // The programs on the true link would see it.
    rig.home
        .router
        .ip("link add spare up type veth peer name spare-peer")?;
    let gateway = rig.gateway("--wan spare")?;
    let unnamed = host_behind(&rig.home.router, false)?;
    let pair = Pair::new(&unnamed, &rig.server, rig.server.ipv4, Protocol::TCP)?;
    let download = pair.transfer(Sender::Server)?;
    expect_bypass(&gateway, "under half of what the internet link carries")?;
    drop(download);
    wait_for_status(&gateway, |status| status["problems"][0].is_null()).map(drop)
}

#[test]
fn a_bridge_that_forwards_past_its_own_hooks_is_reported() -> Result<()> {
    let rig = Rig::new()?;
    let gateway = start(&rig.home.switch, &format!("gateway --lan br0 {RATES}"))?;
    let status = expect_bypass(&gateway, "give --lan the ports")?;
    assert_eq!(status["interfaces"][0]["bypassed"], true);
    Ok(())
}
