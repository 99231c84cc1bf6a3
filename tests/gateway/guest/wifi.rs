//! The gateway on an access point: hostapd and stations on mac80211_hwsim's simulated radios.

use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::{LazyLock, Mutex};

use anyhow::{Context, ensure};
use fairlag_test_support::iperf::{self, Direction};
use fairlag_test_support::rig::*;
use fairlag_test_support::tcp::{Pair, Protocol, Sender};
use fairlag_test_support::*;

/// The simulated radios that no test has taken yet. Only those that we make are ever touched.
static RADIOS: LazyLock<Mutex<Vec<PathBuf>>> = LazyLock::new(|| {
    let made = command("modprobe --first-time mac80211_hwsim radios=8").status();
    assert!(
        made.is_ok_and(|status| status.success()),
        "run this by scripts/test-kernels"
    );
    let radios = fs::read_dir("/sys/class/mac80211_hwsim").expect("the module is loaded");
    Mutex::new(radios.flatten().map(|radio| radio.path()).collect())
});

/// Gives a host a radio, with one interface of this name.
fn add_radio(host: &Host, interface: &str) -> Result<()> {
    let radio = RADIOS
        .lock()
        .ok()
        .and_then(|mut radios| radios.pop())
        .context("no radio is left")?;
    let name = |folder| -> Result<String> {
        let entry = fs::read_dir(radio.join(folder))?
            .next()
            .context("the radio is not ready")?;
        Ok(entry?.file_name().to_string_lossy().into_owned())
    };
    let (phy, old_name) = (name("ieee80211")?, name("net")?);
    let moved = command(&format!("iw phy {phy} set netns name"))
        .arg(host.network())
        .status()?;
    ensure!(moved.success(), "cannot move {phy}");
    host.ip(&format!("link set {old_name} name {interface}"))
}

/// A router whose bridge `br0` has the wireless port `wlan`.
struct AccessPoint {
    rig: Rig,
    hostapd: Process,
}

impl AccessPoint {
    fn new() -> Result<Self> {
        let rig = Rig::new()?;
        let router = &rig.home.router;
        add_radio(router, "wlan")?;
        rig.bridge_lan()?;
        let config = router.scratch("hostapd.conf");
        let network = format!(
            "ssid=net{}\nchannel=1\nhw_mode=g\nwmm_enabled=1\n",
            RADIOS.lock().map_or(0, |left| left.len())
        );
        fs::write(&config, format!("interface=wlan\nbridge=br0\n{network}"))?;
        let mut hostapd = router.spawn(command(&format!("hostapd {}", config.display())))?;
        wait_until("hostapd serves", PATIENCE, || {
            hostapd.ensure_running()?;
            Ok(router.run("iw dev wlan info")?.contains("ssid"))
        })?;
        Ok(Self { rig, hostapd })
    }

    /// Connects a station with this last byte of address, which sends no faster than `mbit`.
    fn station(&self, number: u8, mbit: u8) -> Result<(Host, Ipv4Addr)> {
        let (host, address) = (Host::new("station")?, Ipv4Addr::new(192, 168, 1, number));
        add_radio(&host, "eth0")?;
        host.ip(&format!(
            "link set eth0 address 02:00:00:00:02:{number} up
             address add {address}/24 dev eth0
             route add default via {}",
            Home::ROUTER_IPV4
        ))?;
        let info = self.hostapd.host().run("iw dev wlan info")?;
        let ssid = info
            .split_whitespace()
            .skip_while(|word| *word != "ssid")
            .nth(1);
        host.run(&format!(
            "iw dev eth0 connect {} 2412",
            ssid.unwrap_or_default()
        ))?;
        wait_until("the station is connected", PATIENCE, || {
            Ok(host.run("iw dev eth0 link")?.contains("Connected"))
        })?;
        host.run(&format!("iw dev eth0 set bitrates legacy-2.4 1 {mbit}"))?;
        Ok((host, address))
    }

    fn gateway(&self, flags: &str) -> Result<Daemon> {
        start(&self.rig.home.router, &format!("gateway --lan br0 {flags}"))
    }

    /// Runs iw on the access point's radio.
    fn iw(&self, arguments: &str) -> Result<String> {
        let router = &self.rig.home.router;
        let phy = router.run("cat /sys/class/net/wlan/phy80211/name")?;
        router.run(&format!("iw phy {phy} {arguments}"))
    }

    /// The short and the long retry limit, and the queue's limit, as iw reads them. On Linux 6.1
    /// the simulated radio has no such queue.
    fn limits(&self) -> Result<[Option<u32>; 3]> {
        let text = self.iw("info")? + &self.iw("get txq")?;
        let after = |label: &str| {
            text.split_once(label)?
                .1
                .split_whitespace()
                .next()?
                .parse()
                .ok()
        };
        // iw prints one line for both retry limits if they are equal.
        let both = after("Retry short long limit:");
        let limits = [
            after("Retry short limit:").or(both),
            after("Retry long limit:").or(both),
            after("Packet limit:"),
        ];
        ensure!(
            limits[..2].iter().all(Option::is_some),
            "cannot read {text}"
        );
        Ok(limits)
    }
}

/// The frames that a station has received with each 802.11e traffic identifier.
fn frames_by_tid(station: &Host) -> Result<Vec<u64>> {
    let dump = station.run("iw dev eth0 station dump -v")?;
    let rows = dump
        .split_once("MSDU:")
        .context("iw shows no counts")?
        .1
        .lines()
        .skip(2)
        .take(8);
    rows.map(|row| Ok(row.split_whitespace().nth(1).unwrap_or_default().parse()?))
        .collect()
}

#[test]
fn a_slow_station_is_charged_for_its_airtime() -> Result<()> {
    let access_point = AccessPoint::new()?;
    let server = &access_point.rig.server;
    let stations = [access_point.station(54, 54)?, access_point.station(12, 12)?];
    let gateway = access_point.gateway("--shared 8mbit")?;
    let upload = |(host, _): &(Host, _)| {
        Pair::new(host, server, server.ipv4, Protocol::TCP)?.transfer(Sender::Client)
    };
    let _uploads = stations.iter().map(upload).collect::<Result<Vec<_>>>()?;
    wait_for_status(&gateway, |status| {
        let has = |mac: &str, rate| {
            let mut stations = status["stations"].as_array().into_iter().flatten();
            stations
                .any(|station| station["mac"] == mac && station["up_bps"].as_f64() == Some(rate))
        };
        has("02:00:00:00:02:54", 54e6) && has("02:00:00:00:02:12", 12e6)
    })?;
    assert!(gateway.inspect("status")?.contains("02:00:00:00:02:12"));
    // Each gets half of the air, in which the slow one sends 12/54 as much.
    for ((_, address), share) in stations.iter().zip([3e6..4e6, 0.6e6..0.9e6]) {
        wait_for_flow(&gateway, |flow| {
            flow["client"].to_string().contains(&address.to_string())
                && flow["up"]["share_bps"]
                    .as_f64()
                    .is_some_and(|found| share.contains(&found))
        })?;
    }
    Ok(())
}

#[test]
fn games_and_video_take_the_voice_and_video_queues_and_downloads_do_not() -> Result<()> {
    let access_point = AccessPoint::new()?;
    let (rig, (station, _)) = (&access_point.rig, access_point.station(54, 54)?);
    let server = &rig.server;
    let promoted = || -> Result<[u64; 2]> {
        let frames = frames_by_tid(&station)?;
        Ok([frames[4] + frames[5], frames[6] + frames[7]])
    };
    let gateway = access_point.gateway(RATES)?;
    let before = promoted()?;
    rig.expect_control_of(&station, &[server.ipv4.into()])?;
    assert_eq!(promoted()?, before);

    let _game = irtt::Flow::start(&station, server, server.ipv4, 5 * PATIENCE)?;
    let _video = iperf::Server::start(server, server.ipv4)?.transfer(
        &station,
        Direction::Down,
        300,
        "--udp --bitrate 2M",
    )?;
    wait_until("both queues are used", PATIENCE, || {
        Ok(promoted()?
            .iter()
            .zip(before)
            .all(|(now, before)| *now > before + 50))
    })?;
    assert_eq!(counter(&station, "IpInHdrErrors")?, 0);
    gateway.stop(Signal::SIGTERM)?;

    let gateway = access_point.gateway(&format!("{RATES} --no-mark"))?;
    let before = promoted()?;
    wait_for_flow(&gateway, |flow| {
        flow["class"] == "game" && flow["down"]["packets"].as_u64() > Some(100)
    })?;
    assert_eq!(promoted()?, before);
    Ok(())
}

#[test]
fn tuning_is_undone_by_a_reload_and_on_exit_but_anothers_change_is_kept() -> Result<()> {
    let access_point = AccessPoint::new()?;
    let router = &access_point.rig.home.router;
    let original = access_point.limits()?;
    let file = router.scratch("fairlag.toml");
    fs::write(&file, "")?;
    let mut gateway = access_point.gateway(&format!("--config {}", file.display()))?;
    assert_eq!(access_point.limits()?, original);
    let tuned = [Some(3), Some(3), original[2].and(Some(50))];
    for (setting, limits) in [(true, tuned), (false, original), (true, tuned)] {
        fs::write(&file, format!("[gateway]\ntune-wifi = {setting}\n"))?;
        gateway.signal(Signal::SIGHUP)?;
        wait_until(&format!("the limits are {limits:?}"), PATIENCE, || {
            Ok(access_point.limits()? == limits)
        })?;
    }
    let account = original[2].map_or("refuses to set the queue", |_| "queue 50");
    wait_for_status(&gateway, |status| {
        status["tuning"].to_string().contains(account)
    })?;
    access_point.iw("set retry long 2")?;
    gateway.stop(Signal::SIGTERM)?;
    assert_eq!(access_point.limits()?, [original[0], Some(2), original[2]]);
    Ok(())
}
