//! A real game, unmodified: Minetest's server, and its client with no display.

use std::fs;

use fairlag_test_support::{
    Host, PATIENCE, Process, Result, Signal, command, wait_for_port, wait_until,
};

use crate::rig::{EDGE_PORT, GAME_PORT, Rig, count};

/// Logs a line whenever a player's input has changed the way that they look.
const WITNESS: &str = r#"
local seen = {}
minetest.register_globalstep(function()
    for _, player in ipairs(minetest.get_connected_players()) do
        local name, look = player:get_player_name(), player:get_look_horizontal()
        if seen[name] and seen[name] ~= look then minetest.log("action", name .. " turns") end
        seen[name] = look
    end
end)
"#;

fn minetest(host: &Host, name: &str, settings: &str, arguments: &str) -> Result<Process> {
    let config = host.scratch(&format!("{name}.conf"));
    fs::write(&config, settings)?;
    let mut game = command(&format!(
        "/usr/games/minetest --config {} {arguments}",
        config.display()
    ));
    game.env("HOME", "/dev/shm").env_remove("XDG_CACHE_HOME");
    host.spawn(game)
}

fn wait_for_line(server: &mut Process, text: &str) -> Result<()> {
    let before = server.stderr().matches(text).count();
    wait_for_lines(server, text, before + 1)
}

fn wait_for_lines(server: &mut Process, text: &str, least: usize) -> Result<()> {
    let seen = wait_until(&format!("the server logs {text:?}"), PATIENCE, || {
        server.ensure_running()?;
        Ok(server.stderr().matches(text).count() >= least)
    });
    seen.map_err(|error| error.context(server.stderr()))
}

#[test]
fn clients_at_different_distances_connect_play_through_a_restart_and_leave() -> Result<()> {
    let rig = Rig::new("xdp", &[10, 100])?;
    let (host, witness) = (&rig.venue.game, "world/worldmods/witness");
    fs::create_dir_all(host.scratch(witness))?;
    fs::write(host.scratch(witness).join("init.lua"), WITNESS)?;
    let settings =
        "server_announce = false\nipv6_server = false\nmg_name = singlenode\nenable_damage = false";
    let arguments = format!("--server --gameid devtest --world /dev/shm/world --port {GAME_PORT}");
    let mut game = minetest(host, "server", settings, &arguments)?;
    wait_for_port(&mut game, GAME_PORT)?;
    let server = rig.server("")?;
    // One edge on each back end.
    let near = rig.edge(0, "")?;
    let rig = Rig {
        io: "socket",
        ..rig
    };
    let (far, rig) = (rig.edge(1, "")?, Rig { io: "xdp", ..rig });

    let (names, mut clients) = (["near", "far"], Vec::new());
    for (edge, name) in rig.edges.iter().zip(names) {
        let settings = "video_driver = null\nenable_shaders = false\nenable_sound = false\nfps_max = 20\nfps_max_unfocused = 20\nviewing_range = 20\nenable_minimap = false";
        let arguments = format!(
            "--go --random-input --name {name} --address {} --port {EDGE_PORT}",
            edge.proxy.ipv4
        );
        clients.push(minetest(&edge.players, name, settings, &arguments)?);
    }
    for name in names {
        wait_for_lines(
            &mut game,
            &format!("{name} [{}] joins game", rig.venue.proxy.ipv4),
            1,
        )?;
        wait_for_lines(&mut game, &format!("{name} turns"), 10)?;
    }
    assert_eq!(
        (
            count(&server, "/matches/0/players")?,
            count(&server, "/matches/0/links")?
        ),
        (2, 2)
    );
    let held = server.json("status")?["daemons"][0]["matches"][0]["hold_ms"]["max"].as_f64();
    assert!(
        held > Some(50.0),
        "the near player waited for the far one: {held:?}"
    );

    // Minetest knows a player by address and port, so this works only if both stay.
    drop(server);
    let server = rig.server("")?;
    for (name, client) in names.iter().zip(&mut clients) {
        wait_until("both are back", PATIENCE, || {
            Ok(count(&server, "/matches/0/players")? == 2)
        })?;
        wait_for_line(&mut game, &format!("{name} turns"))?;
        client.signal(Signal::SIGTERM)?;
        wait_for_lines(&mut game, &format!("{name} leaves game"), 1)?;
    }
    assert!(!game.stderr().contains("times out"), "{}", game.stderr());
    assert!(count(&near, "/matches/0/updates")?.min(count(&far, "/matches/0/updates")?) > 100);
    Ok(())
}
