//! Bad input: one line that names the cause and the fix, and nothing left attached.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use fairlag_test_support::{
    PATIENCE, Result, attached, binary, command, fairlag, refusal, unprivileged, wait_until,
};

use crate::rig::{Peer, Rig, at, status, wait_for_log};

#[test]
fn bad_input_gets_one_line_with_the_fix() -> Result<()> {
    let rig = Rig::new("xdp", &[])?;
    let (host, key) = (&rig.venue.proxy, rig.key.display());
    let file = |name: &str, text: &str| {
        fs::write(host.scratch(name), text).unwrap();
        host.scratch(name).display().to_string()
    };
    let (short, empty) = (file("short", "abcd\n"), file("empty", ""));
    let twice = file("twice", "[[server-proxy.match]]\n[[server-proxy.match]]\n");
    let unit = file("unit", "[server-proxy]\nmax-wait = 250\n");
    let misplaced = file(
        "misplaced",
        "[[server-proxy.match]]\nname = 'a'\nworkers = 2\n",
    );
    let taken = Peer::new(host, at(host.ipv4, 0))?;
    let (listen, game) = (rig.tunnel_address(), rig.game_address());
    let bare = format!("server-proxy --io xdp --listen {listen} --game {game}");
    let good = format!("{bare} --key-file {key}");
    let edge = format!("player-proxy --io xdp --key-file {key} --upstream {game} --listen");
    for (arguments, code, expected) in [
        (bare.clone(), 2, "give --key-file"),
        (
            format!("{bare} --key-file /missing"),
            1,
            "does not exist: copy it from the other end, or make it with `fairlag keygen`",
        ),
        (
            format!("{bare} --key-file {short}"),
            1,
            "too short: 4 hex digits, not 64; make a key file",
        ),
        (
            format!("{bare} --key-file {empty}"),
            1,
            "holds no key; make a key file",
        ),
        (format!("{bare} --key-file /dev/zero"), 1, "fairlag keygen"),
        (
            format!("{good} --max-wait 250"),
            2,
            "with its unit, such as 250ms",
        ),
        (format!("{good} --max-wait 250m"), 2, "at most 2s"),
        (
            format!("{good} --config {unit}"),
            1,
            "line 2: \"250\": give a time with its unit",
        ),
        (
            format!("{good} --config {twice}"),
            2,
            "two matches listen on",
        ),
        (
            format!("{good} --config {misplaced}"),
            2,
            "match a: `io`, `workers`, `busy-poll` and `match` belong under [server-proxy]",
        ),
        (format!("{good} --busy-poll 1s"), 2, "at most 100ms"),
        (format!("{good} --workers 0"), 2, "from 1 to 64"),
        (
            format!("{good} --source 203.0.113.0/24"),
            1,
            "ip route add local 203.0.113.0/24 dev lo",
        ),
        (format!("{good} --source ::1"), 2, "use one IP version"),
        (format!("{good} --source 127.64.0.0/20"), 2, "is loopback"),
        (format!("{edge} 7000"), 2, "such as 0.0.0.0:7000"),
        (format!("{edge} {game}"), 2, "is this proxy itself"),
        (
            format!("{edge} 203.0.113.1:1"),
            1,
            "this host has no such address",
        ),
        (
            format!("{edge} {}", taken.address()),
            1,
            "the port is in use; stop what is using it",
        ),
        (
            format!("player-proxy --listen {listen} --upstream 192.0.2.1 --key-file {key}"),
            2,
            "and a port",
        ),
        (
            format!(
                "server-proxy --io xdp --listen 127.0.0.1:1 --game 127.0.0.1:2 --key-file {key}"
            ),
            1,
            "use --io socket",
        ),
        (
            format!("keygen {key}"),
            1,
            "may hold a key in use: choose another name",
        ),
        ("keygen /missing/key".into(), 1, "choose a directory"),
    ] {
        let message = refusal(host, fairlag(&arguments), code)?;
        assert!(
            message.lines().count() == 1 && message.contains(expected),
            "{arguments}: {message}"
        );
    }
    // With no capabilities, the key cannot be read by its path through /proc.
    let name = rig.key.file_name().unwrap().display();
    let powerless = unprivileged(&format!(
        "{bare} --key-file /dev/shm/{name} --control /dev/shm/control"
    ));
    let message = refusal(host, powerless, 1)?;
    assert!(
        message.lines().count() == 1 && message.contains("it needs root"),
        "{message}"
    );
    assert_eq!(attached(host, "eth0")?, [""; 0]);

    let _first = rig.server("")?;
    let second = fairlag(&format!("{edge} {}", at(host.ipv4, 1)));
    assert!(
        refusal(host, second, 1)?.contains("another XDP program or AF_XDP socket is using eth0")
    );
    Ok(())
}

#[test]
fn capabilities_that_the_error_names_are_enough() -> Result<()> {
    let rig = Rig::new("xdp", &[])?;
    let mut daemon = rig.venue.proxy.spawn(command(&format!(
        "setpriv --bounding-set=-all,+bpf,+perfmon,+net_admin,+net_raw,+ipc_lock --inh-caps=-all \
         {} server-proxy --io xdp --listen {} --game {} --key-file /dev/shm/{} --control /dev/shm/control",
        binary().display(), rig.tunnel_address(), rig.game_address(), rig.key.file_name().unwrap().display()
    )))?;
    wait_until("it runs on AF_XDP", PATIENCE, || {
        daemon.ensure_running()?;
        Ok(daemon.stderr().contains("on xdp (eth0: native"))
    })
}

#[test]
fn key_file_is_made_private_and_a_readable_one_gets_a_warning() -> Result<()> {
    let rig = Rig::new("socket", &[])?;
    assert_eq!(fs::metadata(&rig.key)?.permissions().mode() & 0o777, 0o600);
    let server = rig.server("")?;
    wait_for_log(&server, "is up", 1);
    assert!(!server.stderr().contains("readable"));
    drop(server);

    // As Notepad would save it.
    let text = format!("\u{feff}{}\r\n", fs::read_to_string(&rig.key)?.trim());
    fs::write(
        &rig.key,
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    )?;
    fs::set_permissions(&rig.key, Permissions::from_mode(0o644))?;
    let server = rig.server("")?;
    wait_for_log(&server, "readable by other users: run `chmod 600`", 1);
    assert_eq!(status(&server)?["io"], "socket");
    Ok(())
}
