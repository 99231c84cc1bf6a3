//! The gateway on tagged frames.

use fairlag_test_support::rig::*;
use fairlag_test_support::*;

/// Moves the home onto VLANs of the given protocols, outermost first, and runs the gateway both on
/// the port and on the innermost VLAN.
fn tagged(protocols: &[&str], offload: &str) -> Result<()> {
    let rig = Rig::new()?;
    let (router, switch) = (&rig.home.router, &rig.home.switch);
    for (host, port) in [(&**router, "lan"), (switch, "uplink")] {
        host.run(&format!(
            "ethtool --offload {port} rxvlan {offload} txvlan {offload} \
             rx-vlan-stag-hw-parse {offload} tx-vlan-stag-hw-insert {offload}"
        ))?;
        host.ip(&format!(
            "link set {port} nomaster mtu 1508\naddress flush dev {port}"
        ))?;
        let mut parent = port;
        for (protocol, name) in protocols
            .iter()
            .zip(&["outer", "inner"][2 - protocols.len()..])
        {
            host.ip(&format!(
                "link add {name} link {parent} mtu 1500 up type vlan protocol {protocol} id 7"
            ))?;
            parent = name;
        }
    }
    switch.ip("link set inner master br0")?;
    router.ip(&format!("address add {}/24 dev inner", Home::ROUTER_IPV4))?;
    for flags in ["--lan lan --hook xdp", "--lan lan --hook tc", "--lan inner"] {
        println!("{flags}");
        let gateway = start(router, &format!("gateway {RATES} {flags}"))?;
        rig.expect_control_of(&rig.laptop, &[rig.server.ipv4.into()])?;
        rig.expect_held_acks_to_return(&gateway)?;
        gateway.stop(Signal::SIGTERM)?;
    }
    Ok(())
}

#[test]
fn one_tag_with_offload() -> Result<()> {
    tagged(&["802.1q"], "on")
}

#[test]
fn one_tag_without_offload() -> Result<()> {
    tagged(&["802.1q"], "off")
}

#[test]
fn two_tags_with_offload() -> Result<()> {
    tagged(&["802.1ad", "802.1q"], "on")
}

#[test]
fn two_tags_without_offload() -> Result<()> {
    tagged(&["802.1ad", "802.1q"], "off")
}
