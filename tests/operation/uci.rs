//! OpenWrt's form of the config file, and `fairlag import-sqm`.

use std::fs;

use fairlag_test_support::rig::*;
use fairlag_test_support::*;

use crate::scene::*;

/// Runs a command on a file with this text, and gives its exit status, output and complaints.
fn run_on(command: &str, text: &str) -> Result<(Option<i32>, String, String)> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, text)?;
    let output = fairlag(command).arg(file.path()).output()?;
    let [stdout, stderr] = [output.stdout, output.stderr].map(String::from_utf8);
    Ok((output.status.code(), stdout?, stderr?))
}

const CHECK: &str = "gateway --check --config";

#[test]
fn the_packaged_file_is_valid_and_names_every_flag() -> Result<()> {
    let example = fs::read_to_string(deployed("openwrt/fairlag.uci"))?;
    let toml = deployed("config/gateway.toml").display().to_string();
    let complete = (example.replace("\t#option", "\toption"))
        .replace("\t#list", "\tlist")
        .replace("\n#config", "\nconfig")
        .replace("/etc/fairlag/gateway.toml", &toml);
    for text in [&example, &complete] {
        let (code, _, complaints) = run_on(CHECK, text)?;
        assert_eq!((code, &*complaints), (Some(0), ""));
    }
    let help = String::from_utf8(fairlag("gateway --help").output()?.stdout)?;
    let flags = help.lines().filter(|it| it.starts_with("      --"));
    for flag in flags.filter_map(|it| it.split_whitespace().next()) {
        let name = flag.trim_start_matches('-').replace('-', "_");
        let is_named = complete.contains(&format!(" {name} '"));
        let is_action = matches!(&*name, "check" | "print");
        assert!(is_named || is_action, "{flag} is not in the file");
    }
    Ok(())
}

#[test]
fn mistakes_name_their_line_and_an_unknown_option_is_only_a_warning() -> Result<()> {
    for (lines, code, complaint) in [
        ("option down '10'", 1, "line 2: \"10\""),
        ("option mark 'maybe'", 1, "line 2: give 0 or 1"),
        ("list lan a\nlist lan 'b/c'", 1, "no interface can have"),
        ("option metrics 'here'", 1, "line 2: \"here\""),
        ("option config /nowhere.toml", 1, "cannot read /nowhere"),
        ("config rule\noption class game", 1, "match every flow"),
        ("config rule\noption clas game", 1, "line 3: unknown option"),
        ("option max_flow 9", 0, "did you mean `max_flows`?"),
        ("config rules\noption class game", 0, "did you mean `rule`?"),
    ] {
        let (found, _, text) = run_on(CHECK, &format!("config gateway 'gateway'\n{lines}"))?;
        assert!(found == Some(code) && text.contains(complaint), "{text}");
    }
    Ok(())
}

#[test]
fn options_and_rules_lie_over_the_toml_file_and_reload_with_no_gap() -> Result<()> {
    let rig = Rig::new()?;
    let [uci, toml] = ["uci", "toml"].map(|name| rig.home.router.scratch(name));
    let base = "[gateway]\ndown = '5mbit'\nup = '3mbit'\nmax-flows = 777\n\
                [[gateway.rule]]\nclass = 'video'\nprotocol = 'udp'";
    fs::write(&toml, base)?;
    let settings = |rate: &str, enabled: u8| {
        format!(
            "config gateway 'gateway'\n option enabled 1\n option lan 'lan'\n option no_mark 1\n\
             option down '{rate}'\n option config '{}'\n\
             config rule 'pings'\n option enabled {enabled}\n option class other\n\
             option protocol udp\n option port '1-9 1000-65535'",
            toml.display()
        )
    };
    fs::write(&uci, settings("10 Mbps", 0))?;
    let command = format!("gateway --config {}", uci.display());
    let gateway = start(&rig.home.router, &command)?;
    let _game = irtt::Flow::start(&rig.laptop, &rig.server, rig.server.ipv4, PATIENCE)?;
    wait_for_flow(&gateway, |flow| flow["class"] == "video")?;
    let before = status(&gateway)?;
    assert_eq!(before["down"]["capacity_bps"].as_f64(), Some(10e6));
    assert_eq!(before["up"]["capacity_bps"].as_f64(), Some(3e6));
    assert_eq!(before["flows"]["max"], 777);
    assert_eq!(before["compiled"], true);

    let mut download = rig.download()?;
    download.advance(STRETCH)?;
    let watch = download.watch()?;
    fs::write(&uci, settings("8mbit", 1))?;
    gateway.inspect("reload")?;
    assert_eq!(
        status(&gateway)?["down"]["capacity_bps"].as_f64(),
        Some(8e6)
    );
    wait_for_flow(&gateway, |it| {
        it["proto"] == "udp" && it["class"] == "other"
    })?;
    download.advance(STRETCH)?;
    expect_lowered(watch)
}

#[test]
fn sqm_settings_carry_over_with_their_units_and_overhead() -> Result<()> {
    let queue = "config queue 'eth1'\n option enabled '1'\n option interface 'eth1'\n\
                 option download '85000'\n option upload '10000'\n option qdisc 'cake'\n\
                 option script 'piece_of_cake.qos'\n option itarget 'auto'\n";
    for (more, options, left_out) in [
        (
            "",
            "enabled=1 wan=eth1 down=85000kbit up=10000kbit wash=1",
            "",
        ),
        (
            "option overhead 44; option linklayer none",
            "overhead=0",
            "",
        ),
        (
            "option linklayer atm; option overhead 44; option tcMPU 96; option squash_dscp 0",
            "overhead=30 mpu=96 atm=1 wash=0",
            "",
        ),
        ("option download 0", "down=off up=10000kbit", ""),
        (
            "option interface br-lan",
            "lan=br-lan down=10000kbit up=85000kbit",
            "",
        ),
        (
            "option iqdisc_opts 'nat docsis ingress'; option eqdisc_opts 'docsis ack-filter'",
            "overhead=4 mpu=64",
            "'ack-filter' in eqdisc_opts",
        ),
        (
            "option eqdisc_opts 'pppoe-ptm ether-vlan'",
            "overhead=20 ptm=1",
            "a framing for each direction",
        ),
        ("option script layer_cake.qos", "", "layer_cake.qos"),
        ("option elimit 50", "", "elimit '50'"),
        (
            "option enabled 0; config queue; option enabled 1; option interface wwan",
            "wan=wwan down=auto",
            "the queue on eth1",
        ),
    ] {
        let (code, settings, notes) = run_on("import-sqm", &format!("{queue}{more}"))?;
        assert_eq!(code, Some(0), "{notes}");
        for option in options.split_whitespace() {
            let line = format!("option {}'\n", option.replace('=', " '"));
            assert!(settings.contains(&line), "{line}{settings}");
        }
        let is_whole = !notes.contains("not carried over");
        assert!(notes.contains(left_out) && is_whole == left_out.is_empty());
        assert_eq!(run_on(CHECK, &settings)?.0, Some(0), "{settings}");
    }
    for (text, complaint) in [
        ("config gateway", "is it sqm's file?"),
        ("config queue\noption upload fast", "`upload` is \"fast\""),
    ] {
        let (code, settings, error) = run_on("import-sqm", text)?;
        assert!(code == Some(1) && settings.is_empty() && error.contains(complaint));
    }
    Ok(())
}
