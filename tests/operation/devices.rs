//! `fairlag devices` and `fairlag games`, and what the config gives to devices.

use std::fs;
use std::time::Duration;

use fairlag_test_support::rig::{Rig, STRETCH, count};
use fairlag_test_support::tcp::{Pair, Protocol, Sender, Transfer};
use fairlag_test_support::*;
use serde_json::Value;

/// A name that a terminal would obey.
const TRICKY_NAME: &str = "tv\x1b[2J\u{202e}";

fn mac(device: &Host) -> Result<String> {
    Ok(device.run("cat /sys/class/net/eth0/address")?.trim().into())
}

/// Waits until one of the rows of `command`, which is `devices` or `games`, satisfies `condition`.
fn wait_for_row(
    gateway: &Daemon,
    command: &str,
    condition: impl Fn(&Value) -> bool,
) -> Result<Value> {
    let mut rows = Value::Null;
    let find = |rows: &Value| rows.as_array()?.iter().find(|row| condition(row)).cloned();
    wait_until(&format!("{command} has the row"), PATIENCE, || {
        rows = gateway.json(command)?[command].take();
        Ok(find(&rows).is_some())
    })
    .map_err(|error| error.context(rows.to_string()))?;
    Ok(find(&rows).unwrap_or_default())
}

/// Waits until the device of this name has a share of about so many Mbit/s down.
fn expect_share(gateway: &Daemon, name: &str, mbit: f64) -> Result<Value> {
    wait_for_row(gateway, "devices", |it| {
        let share = it["down"]["share_bps"].as_f64().unwrap_or(0.0) / 1e6;
        it["name"] == name && (share / mbit - 1.0).abs() < 0.05
    })
}

fn download(rig: &Rig, device: &Node) -> Result<Transfer> {
    Pair::new(device, &rig.server, rig.server.ipv4, Protocol::TCP)?.transfer(Sender::Server)
}

#[test]
fn a_device_is_named_by_its_lease_or_its_mac_and_its_game_is_listed() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    let television = rig.home.device("television")?;
    let lease = format!(
        "0 {} {} {TRICKY_NAME} *\n",
        mac(&television)?,
        television.ipv4
    );
    fs::write(router.scratch("leases"), lease)?;
    let gateway = rig.gateway("--leases /dev/shm/leases")?;
    let by_ipv6 = Pair::new(&television, &rig.server, rig.server.ipv6, Protocol::TCP)?;
    let _transfers = (
        by_ipv6.transfer(Sender::Server)?,
        download(&rig, &television)?,
    );
    let _game = irtt::Flow::start(&rig.laptop, &rig.server, rig.server.ipv4, PATIENCE * 3)?;

    let row = wait_for_row(&gateway, "devices", |it| {
        it["name"] == TRICKY_NAME && it["flows"] == 2 && it["down"]["share_bps"].is_u64()
    })?;
    assert_eq!(row["addresses"][0], television.ipv4.to_string());
    assert_eq!(row["addresses"][1], television.ipv6.to_string());
    let laptop = mac(&rig.laptop)?;
    wait_for_row(&gateway, "devices", |it| {
        it["name"] == laptop && it["games"][0].is_string()
    })?;
    let table = gateway.inspect("devices")?;
    assert!(table.contains("tv\\u{1b}[2J\\u{202e}"), "{table}");

    let game = wait_for_row(&gateway, "games", |it| it["queue_ms"]["down"].is_object())?;
    assert!(game["device"] == laptop && game["live"] == true, "{game}");
    assert!(game["jitter_ms"]["down"]["p99"].is_f64(), "{game}");
    assert!(gateway.inspect("games")?.contains("jitter down"));
    assert_eq!(count(&gateway, "game_reports_missed")?, 0);
    assert!(gateway.inspect("history")?.contains("QUEUE DOWN"));
    Ok(())
}

#[test]
fn a_delay_on_the_way_to_the_games_server_is_a_spike_beyond_the_isp() -> Result<()> {
    let rig = Rig::new()?;
    let gateway = rig.gateway("")?;
    let game_server = rig.home.server("game", Path::rtt_ms(20))?;
    let _download = rig.download()?;
    let _game = irtt::Flow::start(&rig.laptop, &game_server, game_server.ipv4, PATIENCE * 3)?;
    wait_for_row(&gateway, "games", |_| true)?;
    // A busy machine adds spikes of its own, and may spoil one of these.
    wait_until("a spike has that cause", PATIENCE, || {
        for rtt in [400, 20] {
            game_server.set_path(Path::rtt_ms(rtt))?;
            std::thread::sleep(Duration::from_millis(1500));
        }
        Ok(gateway.inspect("games")?.contains("s: beyond the ISP"))
    })
}

#[test]
fn caps_weights_and_guarantees_set_the_shares_and_follow_a_reload() -> Result<()> {
    let rig = Rig::new()?;
    let router = &rig.home.router;
    let [first, second] = [rig.home.device("guest")?, rig.home.device("guest")?];
    let configure = |laptop: &str, guests: &str| -> Result<()> {
        let text = format!(
            "[[gateway.device]]\nname = 'laptop'\nmac = '{}'\n{laptop}\n\
             [[gateway.device]]\nname = 'first'\naddress = '{}'\n\
             [[gateway.group]]\nname = 'guests'\naddress = ['{1}', '{}']\n{guests}",
            mac(&rig.laptop)?,
            first.ipv4,
            second.ipv4
        );
        Ok(fs::write(router.scratch("config"), text)?)
    };
    configure("cap-down = '2mbit'", "cap-down = '3mbit'")?;
    let gateway = rig.gateway("--config /dev/shm/config")?;
    let started = std::time::Instant::now();
    let mut transfer = download(&rig, &rig.laptop)?;
    let _guests = (download(&rig, &first)?, download(&rig, &second)?);
    transfer.advance(STRETCH)?;
    let rate = Mbit::of(STRETCH, started.elapsed());
    assert!(rate < Mbit(2.1), "{rate}");
    assert_eq!(
        expect_share(&gateway, "laptop", 2.0)?["down"]["cap_bps"],
        2_000_000
    );
    assert_eq!(expect_share(&gateway, "first", 1.5)?["group"], "guests");

    // 96% of the link is handed out.
    for (laptop, share) in [("weight = 3", 7.2), ("guarantee-down = '8mbit'", 8.0)] {
        configure(laptop, "")?;
        gateway.inspect("reload")?;
        expect_share(&gateway, "laptop", share)?;
        expect_share(&gateway, "first", (9.6 - share) / 2.0)?;
    }
    assert_eq!(count(&gateway, "dropped")?, 0);
    Ok(())
}

#[test]
fn a_device_that_makes_no_sense_is_refused_with_its_line() -> Result<()> {
    let host = Host::new("host")?;
    for (text, cause) in [
        ("device]]\nweight = 2", "line 1: this would cover no device"),
        (
            "device]]\naddress = '::1'\nweight = 0",
            "line 3: \"0\": a weight is",
        ),
        ("device]]\naddress = '::1'\ncap-down = 5", "write 5mbit"),
        (
            "device]]\naddress = '::1'\ncap-up = '1M'\nguarantee-up = '2M'",
            "above the cap",
        ),
        ("group]]\naddress = '::1'", "give this group a name"),
    ] {
        fs::write(host.scratch("file"), format!("[[gateway.{text}"))?;
        let message = refusal(&host, fairlag("gateway --config /dev/shm/file --check"), 1)?;
        assert!(message.contains(cause), "{message}");
    }
    Ok(())
}
