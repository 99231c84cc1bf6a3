//! Each role's page in headless Chromium, for scripts/test-page. The pictures go to target/tmp/.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use fairlag_test_support::iperf::{self, Direction};
use fairlag_test_support::*;

/// A name that a careless page would run.
const MARKUP: &str = "<img/src=x/onerror=alert(1)>";

/// Has the browser look for `texts` on the page at `address`.
fn look(host: &Host, address: &str, name: &str, texts: &[&str]) -> Result<()> {
    let mut node = command("node");
    node.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/web/test/browser.js"))
        .arg(format!("http://{address}/"))
        .arg(format!("{}/{name}", env!("CARGO_TARGET_TMPDIR")))
        .args(texts);
    host.spawn(node)?.finish(PATIENCE * 4).map(drop)
}

/// A film and a game, in which the game's route and then a flood make spikes.
#[test]
#[ignore = "needs Chromium: run scripts/test-page"]
fn the_gateways_page_shows_the_devices_and_why_a_game_lagged() -> Result<()> {
    let home = Home::new(HomePlan::default())?;
    let mut leases = String::new();
    let mut device = |name| {
        let device = home.device(name)?;
        leases += &format!("0 * {} {name} *\n", device.ipv4);
        anyhow::Ok(device)
    };
    let [console, television, laptop] =
        [device("console")?, device("television")?, device("laptop")?];
    let lease_file = home.router.scratch("leases");
    fs::write(&lease_file, &leases)?;
    let flags = "--down 20mbit --up 20mbit --leases /dev/shm/leases --web 192.168.1.1:8080";
    let _gateway = start(&home.router, &format!("gateway --lan lan {flags}"))?;
    let [game, films, files] = [
        home.server("game", Path::rtt_ms(24))?,
        home.server("films", Path::rtt_ms(12))?,
        home.server("files", Path::rtt_ms(40))?,
    ];
    let fetch = |device, server: &Node, seconds, flags| {
        iperf::Server::start(server, server.ipv4)?.transfer(device, Direction::Down, seconds, flags)
    };
    let _film = fetch(&television, &films, 3600, "-b 5M -l 8K")?;
    let _game = irtt::Flow::start(&console, &game, game.ipv4, Duration::from_secs(3600))?;
    // A longer evening makes a better picture.
    let seconds = std::env::var("FAIRLAG_CALM_S").map_or(Ok(6), |it| it.parse())?;
    let calm = Duration::from_secs(seconds);
    sleep(calm);
    fetch(&laptop, &files, seconds, "-C cubic")?.finish()?;
    sleep(calm);
    for rtt in [200, 24] {
        game.set_path(Path::rtt_ms(rtt))?;
        sleep(Duration::from_secs(1));
    }
    sleep(calm);
    let _flood = fetch(&laptop, &files, 2, "-u -l 1200 -b 25M")?;
    sleep(calm);
    let texts = [
        "The gateway is working.",
        "television",
        "Traffic of laptop",
        "Beyond the ISP",
    ];
    look(&laptop, "192.168.1.1:8080", "gateway", &texts)?;

    fs::write(
        &lease_file,
        leases.replace("console", &format!("{MARKUP}\u{202e}")),
    )?;
    let name = format!("{MARKUP}\\u{{202e}}");
    look(&laptop, "192.168.1.1:8080", "markup", &[&name])
}

#[test]
#[ignore = "needs Chromium: run scripts/test-page"]
fn the_pages_of_the_proxies_and_the_relay_show_players_and_links() -> Result<()> {
    let host = Host::new("host")?;
    host.spawn(fairlag("keygen /dev/shm/key"))?
        .finish(PATIENCE)?;
    let config = format!("[server-proxy]\nname = '{MARKUP}'");
    fs::write(host.scratch("config"), config)?;
    let peer = format!("relay --listen 127.0.0.1:7101 --peer 127.0.0.1:7100 --name {MARKUP}");
    let daemons = (8080..).zip([
        "server-proxy --listen 127.0.0.1:7000 --game 127.0.0.1:27960 --config /dev/shm/config",
        "player-proxy --listen 127.0.0.1:7001 --upstream 127.0.0.1:7000",
        "relay --listen 127.0.0.1:7100",
        &peer,
    ]);
    let start = |(port, line)| {
        start(
            &host,
            &format!("{line} --key-file /dev/shm/key --web 127.0.0.1:{port}"),
        )
    };
    let _daemons = daemons.map(start).collect::<Result<Vec<_>>>()?;
    let _game = Game::start(&host, ([127, 0, 0, 1], 27960), GameRules::default())?;
    let seat = Seat {
        host: &host,
        server: ([127, 0, 0, 1], 7001).into(),
    };
    let _players = Players::start([seat; 2], GameRules::default())?;
    look(
        &host,
        "127.0.0.1:8080",
        "server-proxy",
        &["is working", "Mean hold", "playing", MARKUP],
    )?;
    look(
        &host,
        "127.0.0.1:8081",
        "player-proxy",
        &["is working", "Upstream RTT", "playing"],
    )?;
    look(
        &host,
        "localhost:8082",
        "relay",
        &["is working", "Nobody is playing", MARKUP],
    )
}
