//! The daemon dies, the interface goes, the table fills: traffic flows on.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::Duration;

use fairlag_test_support::rig::*;
use fairlag_test_support::tcp::Sender;
use fairlag_test_support::*;

/// How long a dead daemon's programs may go on lowering windows.
const LEASE: Duration = Duration::from_secs(2);

#[test]
fn a_frozen_daemon_lets_go_and_takes_hold_again() -> Result<()> {
    let rig = Rig::new()?;
    let mut gateway = rig.gateway("")?;
    let mut download = rig.download()?;
    gateway.signal(Signal::SIGSTOP)?;
    sleep(LEASE);
    let watch = download.watch()?;
    download.advance(STRETCH)?;
    expect_untouched(watch)?;

    gateway.signal(Signal::SIGCONT)?;
    wait_for_flow(&gateway, |flow| flow["down"]["share_bps"].is_number())?;
    download.advance(STRETCH)?;
    drop(download);
    rig.expect_control_of(&rig.laptop, &[rig.server.ipv4.into()])
}

#[test]
fn a_killed_daemon_lets_go_and_its_successor_leaves_no_stale_program() -> Result<()> {
    for hook in ["--hook xdp", "--hook tc"] {
        let rig = Rig::new()?;
        let mut killed = rig.gateway(hook)?;
        let programs = attached(&rig.home.router, "lan")?;
        let mut download = rig.download()?;
        killed.signal(Signal::SIGKILL)?;
        killed.wait(PATIENCE)?;
        sleep(LEASE);
        let watch = download.watch()?;
        download.advance(STRETCH)?;
        expect_untouched(watch)?;
        drop(download);

        let successor = rig.gateway(hook)?;
        assert_eq!(attached(&rig.home.router, "lan")?, programs);
        rig.expect_control_of(&rig.laptop, &[rig.server.ipv4.into()])?;
        successor.stop(Signal::SIGTERM)?;
        // The successor cannot know who made an empty qdisc.
        assert!(
            attached(&rig.home.router, "lan")?
                .iter()
                .all(|left| left == "clsact")
        );
    }
    Ok(())
}

#[test]
fn it_attaches_to_an_interface_that_comes_late_or_comes_back() -> Result<()> {
    let rig = Rig::new()?;
    rig.home.router.ip("link delete lan")?;
    let gateway = rig.gateway("")?;
    let log = gateway.stderr();
    assert!(
        log.contains("no such interface") && log.contains("wan"),
        "{log}"
    );
    for _ in 0..2 {
        wait_for_status(&gateway, |status| {
            status["interfaces"][0]["state"] == "missing"
        })?;
        rig.home.plug_lan()?;
        wait_for_status(&gateway, |status| status["interfaces"][0]["hook"] == "xdp")?;
        rig.expect_control_of(&rig.laptop, &[rig.server.ipv4.into()])?;
        rig.home.router.ip("link delete lan")?;
    }
    Ok(())
}

#[test]
fn a_table_full_of_syns_keeps_live_flows_and_passes_new_ones() -> Result<()> {
    let rig = Rig::new()?;
    let gateway = rig.gateway("--max-flows 32")?;
    let mut live = rig.download()?;
    rig.server.nft(
        "table ip deaf { chain in { type filter hook input priority 0; tcp dport 9 drop; }; }",
    )?;
    let deaf = SocketAddr::from((rig.server.ipv4, 9));
    rig.laptop.enter(|| {
        for _ in 0..500 {
            assert!(std::net::TcpStream::connect_timeout(&deaf, Duration::from_micros(1)).is_err());
        }
        Ok(())
    })?;
    assert!(count(&gateway, "flow_table_full")? > 0);

    let watch = live.watch()?;
    rig.pair()?.transfer(Sender::Server)?.advance(STRETCH)?;
    live.advance(STRETCH)?;
    expect_lowered(watch)
}
