//! What others have attached to the interface stays there.

use std::fs;

use fairlag_test_support::rig::*;
use fairlag_test_support::*;

/// Attaches an XDP program that passes everything.
fn attach_foreign_xdp(host: &Host) -> Result<()> {
    const EM_BPF: u16 = 247;
    let [source, object] = ["pass.s", "pass.o"].map(|name| host.scratch(name));
    // `r0 = XDP_PASS; exit`. Any assembler can wrap that in ELF; only the machine type is off.
    fs::write(
        &source,
        ".section xdp, \"ax\"\n.globl pass\n.type pass, %function\n\
         pass: .quad 0x2000000b7, 0x95\n.size pass, 16\n",
    )?;
    host.run(&format!("as -o {} {}", object.display(), source.display()))?;
    let mut elf = fs::read(&object)?;
    elf[18..20].copy_from_slice(&EM_BPF.to_le_bytes());
    fs::write(&object, elf)?;
    host.ip(&format!(
        "link set lan xdpdrv object {} section xdp",
        object.display()
    ))
}

#[test]
fn beside_another_xdp_program_auto_uses_tc_and_xdp_names_the_conflict() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    attach_foreign_xdp(router)?;
    let before = router.run("ip link show lan")?;

    let refused = rig
        .gateway("--hook xdp")
        .err()
        .map(|error| error.to_string());
    assert!(
        refused
            .as_ref()
            .is_some_and(|error| error.contains("another XDP program")),
        "{refused:?}"
    );
    let gateway = rig.gateway("")?;
    assert_eq!(status(&gateway)?["interfaces"][0]["hook"], "tc");
    assert!(gateway.stderr().contains("another XDP program"));
    rig.expect_control()?;
    gateway.stop(Signal::SIGTERM)?;
    assert_eq!(router.run("ip link show lan")?, before);
    Ok(())
}

#[test]
fn anothers_qdisc_and_filter_are_kept() -> Result<()> {
    for qdisc in ["clsact", "ingress"] {
        let rig = Rig::new()?;
        let router = &rig.home.router;
        router.run(&format!("tc qdisc add dev lan {qdisc}"))?;
        router.run(
            "tc filter add dev lan ingress priority 1 u32 match ip dport 9 0xffff flowid :1",
        )?;
        let before = attached(router, "lan")?;
        match rig.gateway("--hook tc") {
            Ok(gateway) => {
                rig.expect_control_of(&rig.laptop, &[rig.server.ipv4.into()])?;
                gateway.stop(Signal::SIGTERM)?;
            }
            // Before TCX, the gateway needs a clsact qdisc, and an ingress qdisc is in its place.
            Err(error) => assert!(
                qdisc == "ingress" && error.to_string().contains("has an ingress qdisc"),
                "{error}"
            ),
        }
        assert_eq!(attached(router, "lan")?, before);
    }
    Ok(())
}

#[test]
fn a_second_gateway_is_refused_and_the_first_works_on() -> Result<()> {
    let rig = Rig::new()?;
    let _first = rig.gateway("--hook tc")?;
    let refused = rig.gateway("").err().map(|error| error.to_string());
    assert!(
        refused
            .as_ref()
            .is_some_and(|error| error.contains("another fairlag")),
        "{refused:?}"
    );
    rig.expect_control_of(&rig.laptop, &[rig.server.ipv4.into()])
}
