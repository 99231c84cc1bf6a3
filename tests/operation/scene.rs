//! Every role at work on one router: a download through its gateway, and on its loopback a
//! match through proxies, and two relays.

use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use fairlag_test_support::rig::{RATES, Rig};
use fairlag_test_support::tcp::Transfer;
use fairlag_test_support::*;

/// The roles, and the ports of their `--metrics`.
pub(crate) const ROLES: [(&str, u16); 4] = [
    ("gateway", 9464),
    ("server-proxy", 9465),
    ("player-proxy", 9466),
    ("relay", 9467),
];

/// The key file that [`prepare`] makes.
pub(crate) const KEY: &str = "/run/fairlag.key";
pub(crate) const SERVER_PROXY: &str =
    "server-proxy --listen 127.0.0.1:7000 --game 127.0.0.1:27960 --key-file /run/fairlag.key";
pub(crate) const PLAYER_PROXY: &str =
    "player-proxy --listen 127.0.0.1:7001 --upstream 127.0.0.1:7000 --key-file /run/fairlag.key";
const RELAY: &str = "relay --listen 127.0.0.1:7100 --key-file /run/fairlag.key";
const PEER: &str =
    "relay --listen 127.0.0.1:7101 --key-file /run/fairlag.key --peer 127.0.0.1:7100 --name paris";

/// A file in deploy/.
pub(crate) fn deployed(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../../deploy")
        .join(name)
}

/// Gives a host a /run of its own, where anyone can write, with a key and the binary in it.
pub(crate) fn prepare(host: &Host) -> Result<()> {
    fs::write(host.scratch("fairlag"), "")?;
    let mut mount = command("mount --bind");
    mount.arg(binary()).arg("/dev/shm/fairlag");
    host.spawn(mount)?.finish(PATIENCE)?;
    host.run("mount -t tmpfs tmpfs /run")?;
    host.run(&format!("/dev/shm/fairlag keygen {KEY}"))?;
    Ok(())
}

/// A prepared host with only loopback.
pub(crate) fn lone_host() -> Result<Host> {
    let host = Host::new("host")?;
    prepare(&host)?;
    Ok(host)
}

/// Starts a daemon on a prepared host, with its default socket, and waits until it is ready.
pub(crate) fn launch(host: &Host, command: std::process::Command, role: &str) -> Result<Process> {
    let mut daemon = host.spawn(command)?;
    let socket = format!("/proc/{}/root/run/fairlag/{role}.sock", daemon.id());
    wait_until("the daemon is ready", PATIENCE, || {
        daemon.ensure_running()?;
        Ok(Path::new(&socket).exists())
    })?;
    Ok(daemon)
}

/// A match of two players behind [`PLAYER_PROXY`].
pub(crate) fn play(host: &Host) -> Result<(Game, Players)> {
    let game = Game::start(host, (Ipv4Addr::LOCALHOST, 27960), GameRules::default())?;
    let server = (Ipv4Addr::LOCALHOST, 7001).into();
    let players = Players::start([Seat { host, server }; 2], GameRules::default())?;
    players.wait_until_joined()?;
    Ok((game, players))
}

/// The status code and the body of a GET from a host's loopback.
pub(crate) fn get(host: &Host, port: u16, path: &str) -> Result<(u16, String)> {
    let curl = format!("curl -sS --noproxy * -w %{{http_code}} 127.0.0.1:{port}{path}");
    let mut body = host.run(&curl)?;
    let code = body.split_off(body.len() - 3).parse()?;
    Ok((code, body))
}

pub(crate) struct Scene {
    pub(crate) daemons: Vec<Process>,
    _peer: Daemon,
    _traffic: (Transfer, (Game, Players)),
    pub(crate) rig: Rig,
}

impl Scene {
    pub(crate) fn new() -> Result<Self> {
        let rig = Rig::new()?;
        let router = &rig.home.router;
        prepare(router)?;
        let lines = [
            &format!("gateway --lan lan {RATES}"),
            SERVER_PROXY,
            PLAYER_PROXY,
            RELAY,
        ];
        let daemons = lines.into_iter().zip(ROLES).map(|(line, (role, port))| {
            launch(
                router,
                fairlag(&format!("{line} --metrics 127.0.0.1:{port}")),
                role,
            )
        });
        Ok(Self {
            daemons: daemons.collect::<Result<_>>()?,
            _peer: start(router, PEER)?,
            _traffic: (rig.download()?, play(router)?),
            rig,
        })
    }
}
