//! A real shooter, unmodified: OpenArena's dedicated server, and its client under Xvfb.

#[expect(dead_code, reason = "the other proxy tests use the rest")]
mod rig;

use std::fs;

use fairlag_test_support::{PATIENCE, Process, Result, command, wait_for_port, wait_until};

use crate::rig::{GAME_PORT, Rig, count};

/// No master server is named, and `dedicated 1` announces to none.
const SERVER: &str = "/usr/lib/ioquake3/ioq3ded +set com_basegame baseoa +set fs_basepath /usr/lib/openarena \
    +set com_homepath .openarena +set com_legacyprotocol 71 +set com_protocol 71 +set dedicated 1 \
    +set net_enabled 1 +set sv_pure 0 +set bot_enable 0 +set sv_floodprotect 0";

const CLIENT: &str = "xvfb-run -a /usr/games/openarena +set r_mode -1 +set r_customwidth 320 +set r_customheight 240 \
    +set r_fullscreen 0 +set com_maxfps 30 +set s_initsound 0 +set net_enabled 1 +set com_introplayed 1";

/// Runs, turns and shoots, says so, dies by its own hand, and leaves.
const PLAY: &str = "+forward; +left; +attack; wait 600; say ^7played; wait 60; kill; wait 600; disconnect; wait 60; quit";

fn wait_for_log(server: &mut Process, text: &str, least: usize) -> Result<()> {
    let seen = wait_until(&format!("the server logs {text:?}"), 4 * PATIENCE, || {
        server.ensure_running()?;
        Ok(server.stderr().matches(text).count() >= least)
    });
    seen.map_err(|error| error.context(server.stderr()))
}

#[test]
fn clients_at_different_distances_connect_play_and_leave() -> Result<()> {
    let rig = Rig::new("xdp", &[10, 100])?;
    let mut game = command(&format!("{SERVER} +set net_port {GAME_PORT} +map oa_dm1"));
    game.env("HOME", "/dev/shm");
    let mut game = rig.venue.game.spawn(game)?;
    wait_for_port(&mut game, GAME_PORT)?;
    let (server, _edges) = (rig.server("")?, [rig.edge(0, "")?, rig.edge(1, "")?]);
    let (names, mut clients) = (["near", "far"], Vec::new());
    for (index, name) in names.iter().enumerate() {
        let host = &rig.edges[index].players;
        let home = host.scratch(".openarena/baseoa");
        fs::create_dir_all(&home)?;
        fs::write(
            home.join("play.cfg"),
            format!("set activeAction \"{PLAY}\"\n"),
        )?;
        // The displays' lock files must vanish with the host.
        host.run("mount -t tmpfs tmpfs /tmp")?;
        let mut client = command(&format!(
            "{CLIENT} +set name {name} +exec play.cfg +connect {}",
            rig.edge_address(index)
        ));
        client.env("HOME", "/dev/shm");
        clients.push(host.spawn(client)?);
    }
    for name in names {
        wait_for_log(&mut game, &format!("say: {name}: "), 1)?;
    }
    println!(
        "{}\n{}",
        server.inspect("players")?,
        server.inspect("status")?
    );
    assert_eq!(count(&server, "/matches/0/players")?, 2);
    for name in names {
        wait_for_log(
            &mut game,
            &format!("{name} killed {name} by MOD_SUICIDE"),
            1,
        )?;
    }
    wait_for_log(&mut game, "ClientDisconnect", 2)?;
    assert!(!game.stderr().contains("timed out"), "{}", game.stderr());
    Ok(())
}
