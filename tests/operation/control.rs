//! The control socket: who reaches it, and what a stuck client can do.

use std::io::Write;
use std::os::unix::net::UnixStream;

use fairlag_test_support::*;

use crate::scene::*;

#[test]
fn only_root_and_the_named_group_reach_it() -> Result<()> {
    let host = lone_host()?;
    let line = format!("{SERVER_PROXY} --control-group 4242");
    let server = launch(&host, fairlag(&line), "server-proxy")?;
    let _edge = launch(&host, fairlag(PLAYER_PROXY), "player-proxy")?;
    let user = |group: u32, line: &str| {
        command(&format!(
            "setpriv --reuid 4000 --regid {group} --clear-groups /dev/shm/fairlag {line}"
        ))
    };
    let seen = host.spawn(user(4242, "status"))?.finish(PATIENCE)?;
    assert!(
        seen.contains("server-proxy") && !seen.contains("player-proxy"),
        "{seen}"
    );
    // Not even the daemon's own group, unless it is named.
    for group in [0, 4000] {
        assert!(refusal(&host, user(group, "status"), 1)?.contains("no permission"));
    }

    assert!(refusal(&host, user(4242, "reload"), 1)?.contains("sudo"));
    host.spawn(fairlag("reload"))?.finish(PATIENCE)?;
    wait_until("it reloads", PATIENCE, || {
        Ok(server.stderr().contains("reloaded"))
    })
}

#[test]
fn stuck_clients_stall_neither_the_match_nor_other_clients_nor_the_end() -> Result<()> {
    let host = lone_host()?;
    let (server, _edge) = (start(&host, SERVER_PROXY)?, start(&host, PLAYER_PROXY)?);
    let mut stuck = Vec::new();
    for words in ["", "stat", "players\n"].repeat(30) {
        let mut client = UnixStream::connect(server.control())?;
        // It may have been evicted already.
        let _ = client.write_all(words.as_bytes());
        stuck.push(client);
    }
    let status = server.json("status")?;
    assert!(
        status["daemons"][0]["evicted_clients"].as_u64() > Some(0),
        "{status}"
    );
    let _playing = play(&host)?;
    server.stop(Signal::SIGTERM)
}

#[test]
fn a_socket_that_cannot_be_made_is_found_before_attaching() -> Result<()> {
    let host = lone_host()?;
    host.ip("link add lan up type bridge")?;
    for flags in [
        "--control /proc/none/socket",
        &format!("--control /run/{}", "a".repeat(200)),
    ] {
        let message = refusal(&host, fairlag(&format!("gateway --lan lan {flags}")), 1)?;
        assert!(
            message.lines().count() == 1 && message.contains("--control"),
            "{message}"
        );
    }
    Ok(())
}
