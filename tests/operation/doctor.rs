//! `fairlag doctor`, on routers with and without faults.

use fairlag_test_support::rig::{self, Rig};
use fairlag_test_support::*;
use serde_json::Value;

use crate::scene::{PLAYER_PROXY, prepare};

fn examine(host: &Host, flags: &str) -> Result<Value> {
    let report = host
        .spawn(fairlag(&format!("doctor --json {flags}")))?
        .finish(PATIENCE)?;
    Ok(serde_json::from_str(&report)?)
}

fn interface<'a>(report: &'a Value, name: &str) -> &'a Value {
    let mut interfaces = report["interfaces"].as_array().unwrap().iter();
    interfaces.find(|it| it["name"] == name).unwrap()
}

/// What has a fix, but for the kernel that the test happens to run on.
fn complaints(report: &Value) -> Vec<&str> {
    let findings = report["findings"].as_array().unwrap().iter();
    let topics = ["LAN", "WAN", "flow offload", "conflicts"];
    let found = findings
        .filter(|it| it["fix"].is_string() && topics.iter().any(|topic| it["topic"] == *topic));
    found.filter_map(|it| it["finding"].as_str()).collect()
}

#[test]
fn it_finds_the_sides_and_the_hook_that_the_gateway_then_takes_and_changes_nothing() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    for (lan, hook) in [("lan", "xdp"), ("br0", "tc")] {
        if lan == "br0" {
            rig.bridge_lan()?;
        }
        let state = || {
            Ok::<_, anyhow::Error>((
                attached(router, lan)?,
                router.run("tc qdisc")?,
                router.run("nft list ruleset")?,
            ))
        };
        let (before, report) = (state()?, examine(router, "")?);
        assert_eq!(state()?, before);
        assert_eq!(complaints(&report), [""; 0]);
        assert_eq!(interface(&report, "wan")["side"], "WAN");
        assert_eq!(interface(&report, lan)["side"], "LAN");
        assert_eq!(interface(&report, lan)["hook"], hook);

        let gateway = start(router, &format!("gateway --lan {lan}"))?;
        assert_eq!(rig::status(&gateway)?["interfaces"][0]["hook"], hook);
        assert_eq!(complaints(&examine(router, "")?), [""; 0]);
        gateway.stop(Signal::SIGTERM)?;
    }
    Ok(())
}

#[test]
fn it_knows_alternative_names_and_takes_no_docker_network_for_the_home() -> Result<()> {
    let rig = Rig::new()?;
    let (router, docker) = (&rig.home.router, "br-0123456789ab");
    router.ip("link property add dev lan altname home")?;
    router.ip(&format!("link add {docker} up type bridge"))?;
    router.ip(&format!("address add 172.18.0.1/16 dev {docker}"))?;
    assert!(interface(&examine(router, "")?, docker)["side"].is_null());
    let report = examine(router, "--lan home")?;
    assert_eq!(interface(&report, "lan")["side"], "LAN");
    assert_eq!(complaints(&report), [""; 0]);
    Ok(())
}

#[test]
fn each_fault_is_named_with_a_fix() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    router.run("tc qdisc add dev wan root tbf rate 10mbit burst 10k latency 10ms")?;
    router.run("tc qdisc add dev lan clsact")?;
    router.run("tc filter add dev lan egress u32 match u32 0 0 flowid 1:1")?;
    prepare(router)?;
    let on_the_lan = PLAYER_PROXY.replace("127.0.0.1:7001", "192.168.1.1:7001");
    let _other = start(router, &format!("{on_the_lan} --io xdp"))?;
    let report = examine(router, "--lan lan wan lna")?;
    assert_eq!(interface(&report, "lan")["hook"], "tc");
    for fault in [
        "wan has a tbf qdisc",
        "filters: u32",
        "lan has another XDP program (fairlag_steer)",
        "no interface lna",
        "wan has a default route",
    ] {
        assert!(
            complaints(&report).iter().any(|it| it.contains(fault)),
            "{report:#}"
        );
    }

    let mut doctor = router.spawn(unprivileged("doctor"))?;
    assert_eq!(doctor.wait(PATIENCE)?.code(), Some(1));
    let text = doctor.stdout();
    assert!(
        text.contains("lacks CAP_BPF") && text.contains("fix: run with sudo"),
        "{text}"
    );
    Ok(())
}
