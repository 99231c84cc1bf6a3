//! Internet links that are not plain Ethernet, tunnels, and kernels' choices of scheduler.

use fairlag_test_support::rig::*;
use fairlag_test_support::tcp::{Pair, Protocol, Sender};
use fairlag_test_support::uplink::{GAMES, packets, qdiscs, wait_for_rate};
use fairlag_test_support::*;

/// The link is found, schedules a game first, and controls the LAN's flows and the router's.
fn expect_link(rig: &Rig, gateway: &Daemon, name: &str) -> Result<()> {
    let (router, server) = (&rig.home.router, &rig.server);
    let status = wait_for_status(gateway, |it| it["links"][0]["scheduler"] == "cake")?;
    assert_eq!(status["links"][0]["name"], name);
    rig.expect_control_of(&rig.laptop, &[server.ipv4.into()])?;
    expect_share(
        gateway,
        Pair::new(router, server, server.ipv4, Protocol::TCP)?,
        Sender::Server,
        "down",
    )?;
    rig.expect_held_acks_of(router, gateway)?;
    let _game = irtt::Flow::start(&rig.laptop, server, server.ipv4, PATIENCE)?;
    wait_until("the game is sent first", PATIENCE, || {
        Ok(packets(router, name, GAMES)? > 10)
    })
}

fn unroute_wan(router: &Host) -> Result<()> {
    router.ip("route delete default\nroute delete ::/0")
}

#[test]
fn a_vlan_is_a_link() -> Result<()> {
    let rig = Rig::new()?;
    let Home { router, modem, .. } = &rig.home;
    modem.ip(
        "link add link port0 name isp up type vlan id 7\naddress add 198.18.1.201/30 dev isp",
    )?;
    unroute_wan(router)?;
    // Its index is beyond the kernel's array of roles.
    router.ip("link add link wan name wan.7 index 5000 up type vlan id 7
               address add 198.18.1.202/30 dev wan.7
               route add default via 198.18.1.201")?;
    router.masquerade("wan.7")?;
    expect_link(&rig, &rig.gateway("")?, "wan.7")
}

#[test]
fn pppoe_is_a_link_each_time_that_it_connects() -> Result<()> {
    let rig = Rig::new()?;
    let Home { router, modem, .. } = &rig.home;
    router.run("modprobe -a pppoe ppp_async")?;
    let options = modem.scratch("pppoe-options");
    std::fs::write(&options, "noauth\nnoccp\n")?;
    let mut server = modem.spawn(command(&format!(
        "pppoe-server -F -I port0 -L 198.18.1.201 -R 198.18.1.202 -N 4 -O {}",
        options.display()
    )))?;
    unroute_wan(router)?;
    router.masquerade("pppoe-wan")?;
    let gateway = rig.gateway("")?;
    let dial = || {
        router.spawn(command(
            "pppd plugin pppoe.so nic-wan ifname pppoe-wan nodetach noauth noipdefault defaultroute logfd 1",
        ))
    };
    let mut first = dial()?;
    wait_until("PPPoE connects", PATIENCE, || {
        server.ensure_running()?;
        first.ensure_running()?;
        Ok(status(&gateway)?["links"][0]["state"] == "attached")
    })
    .map_err(|error| error.context(first.stdout()))?;
    first.signal(Signal::SIGTERM)?;
    first.wait(PATIENCE)?;
    wait_for_status(&gateway, |it| it["links"][0].is_null())?;
    let _second = dial()?;
    expect_link(&rig, &gateway, "pppoe-wan")
}

#[test]
fn a_tunnels_flows_have_the_shares_and_its_carrier_has_none() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    let gateway = rig.gateway("")?;
    wireguard::connect(router, &rig.server)?;
    wait_until("the tunnel carries", PATIENCE, || {
        Ok(router
            .run(&format!("ping -c1 -W1 {}", wireguard::FAR_END))
            .is_ok())
    })?;
    for client in [&rig.laptop, router] {
        let mut download = Pair::new(client, &rig.server, wireguard::FAR_END, Protocol::TCP)?
            .transfer(Sender::Server)?;
        download.advance(STRETCH)?;
        // The tunnel's headers take 4% of the 9.6 Mbit/s.
        let shares = 9_000_000..9_300_000;
        wait_for_flow(&gateway, |flow| {
            flow["proto"] == "tcp"
                && flow["down"]["share_bps"]
                    .as_u64()
                    .is_some_and(|it| shares.contains(&it))
        })?;
    }
    assert_eq!(count(&gateway, "dropped")?, 0);
    Ok(())
}

#[test]
fn a_qdisc_that_was_set_by_hand_comes_back_with_its_options() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    for qdisc in [
        "fq_codel limit 999 flows 512",
        "fq limit 888",
        "sfq perturb 9",
        "pfifo_fast",
    ] {
        router.run(&format!("tc qdisc replace dev wan root {qdisc}"))?;
        let before = qdiscs(router, "wan")?;
        let gateway = rig.gateway("")?;
        wait_for_rate(router, "wan", "9900Kbit")?;
        gateway.stop(Signal::SIGTERM)?;
        assert_eq!(qdiscs(router, "wan")?, before);
        router.run("tc qdisc delete dev wan root")?;
    }
    Ok(())
}

#[test]
fn the_kernel_holds_frames_on_either_hook_and_nothing_is_left_behind() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    let held = || -> Result<u64> {
        let links: serde_json::Value =
            serde_json::from_str(&router.run("ip -json -s link show fairlag-hold")?)?;
        Ok(links[0]["stats64"]["tx"]["packets"].as_u64().unwrap_or(0))
    };
    let mut killed = rig.gateway("")?;
    killed.signal(Signal::SIGKILL)?;
    killed.wait(PATIENCE)?;
    for hook in ["xdp", "tc"] {
        let gateway = rig.gateway(&format!("--hook {hook}"))?;
        assert_eq!(status(&gateway)?["holds"], "kernel");
        // It comes back if someone removes it.
        router.ip("link delete fairlag-hold")?;
        wait_until("the ifb is back", PATIENCE, || Ok(held().is_ok()))?;
        let before = count(&gateway, "acks_held")?;
        rig.expect_held_acks_to_return(&gateway)?;
        let (by_kernel, all) = (held()?, count(&gateway, "acks_held")? - before);
        assert!(by_kernel > all * 3 / 4, "{by_kernel} of {all}");
        gateway.stop(Signal::SIGTERM)?;
        assert!(held().is_err());
        assert!(!attached(router, "lan")?.concat().contains("filter"));
    }
    Ok(())
}
