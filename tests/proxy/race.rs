//! A race in Minetest, whose programs are unmodified. A mod on the server gives a signal, a mod in
//! each client answers it after a random time, and the server logs the answers as it handles them.

use std::collections::BTreeMap;
use std::fs;

use fairlag_test_support::{Host, PATIENCE, Process, Result, command, wait_for_port, wait_until};

use crate::rig::{GAME_PORT, Rig};

const REFEREE: &str = r#"
local channel, race = minetest.mod_channel_join("race"), 0
local function signal()
    if #minetest.get_connected_players() == 2 then
        race = race + 1
        channel:send_all(tostring(race))
    end
    minetest.after(0.3, signal)
end
minetest.after(0.3, signal)
minetest.register_on_joinplayer(function(player)
    minetest.after(1, minetest.chat_send_player, player:get_player_name(), "ready")
end)
minetest.register_on_modchannel_message(function(_, name, answer)
    minetest.log("action", "answer " .. name .. " " .. answer)
end)
"#;

/// Each answer carries the time that the player really took, in microseconds.
const PLAYER: &str = r#"
local channel, race, seen, delay
minetest.register_on_receiving_chat_message(function(text)
    if text == "ready" then channel = minetest.mod_channel_join("race") end
end)
minetest.register_on_modchannel_message(function(_, sender, signal)
    if sender == "" then race, seen, delay = signal, minetest.get_us_time(), math.random(100000) end
end)
minetest.register_globalstep(function()
    if race and minetest.get_us_time() - seen >= delay then
        channel:send_all(race .. " " .. minetest.get_us_time() - seen)
        race = nil
    end
end)
"#;

const RACES: usize = 150;

/// The first races are run before the server proxy knows that both are players.
const WARM_UP: usize = 10;

/// A client notices a signal only in its next frame, so a closer race is a toss-up.
const FRAME_MICROS: u64 = 10_000;

fn minetest(host: &Host, settings: &str, arguments: &str) -> Result<Process> {
    fs::write(host.scratch("minetest.conf"), settings)?;
    let program = "/usr/games/minetest --config /dev/shm/minetest.conf";
    let mut game = command(&format!("{program} {arguments}"));
    game.env("HOME", "/dev/shm").env_remove("XDG_CACHE_HOME");
    host.spawn(game)
}

fn install(host: &Host, folder: &str, script: &str) -> Result<()> {
    fs::create_dir_all(host.scratch(folder))?;
    fs::write(host.scratch(folder).join("mod.conf"), "name = race")?;
    Ok(fs::write(host.scratch(folder).join("init.lua"), script)?)
}

/// Each race's two answers in the server's order, as whether it is the far player's, and its time.
fn races(log: &str) -> Vec<[(bool, u64); 2]> {
    let mut races = BTreeMap::<u64, Vec<_>>::new();
    for (_, answer) in log.lines().filter_map(|line| line.split_once(": answer ")) {
        if let [name, race, micros] = Vec::from_iter(answer.split(' '))[..]
            && let (Ok(race), Ok(micros)) = (race.parse(), micros.parse())
        {
            races.entry(race).or_default().push((name == "far", micros));
        }
    }
    let complete = races.into_values().filter_map(|it| it.try_into().ok());
    complete.skip(WARM_UP).collect()
}

/// The share of the races that the far player won, of those in which they were clearly faster.
fn play(has_proxies: bool) -> Result<f64> {
    let rig = Rig::new("socket", &[10, 120])?;
    install(&rig.venue.game, "world/worldmods/race", REFEREE)?;
    let settings = "server_announce = false\nipv6_server = false\nmg_name = singlenode\n\
                    enable_damage = false\nenable_mod_channels = true\ncsm_restriction_flags = 0\n\
                    max_block_send_distance = 1\nmax_block_generate_distance = 1";
    let arguments = format!("--server --gameid devtest --world /dev/shm/world --port {GAME_PORT}");
    let mut game = minetest(&rig.venue.game, settings, &arguments)?;
    wait_for_port(&mut game, GAME_PORT)?;
    let start = || anyhow::Ok([rig.server("")?, rig.edge(0, "")?, rig.edge(1, "")?]);
    let _daemons = has_proxies.then(start).transpose()?;
    let mut clients = Vec::new();
    for (edge, name) in ["near", "far"].into_iter().enumerate() {
        let host = &rig.edges[edge].players;
        let script = format!("math.randomseed({})\n{PLAYER}", edge + 1);
        install(host, ".minetest/clientmods/race", &script)?;
        fs::write(
            host.scratch(".minetest/clientmods/mods.conf"),
            "load_mod_race = true",
        )?;
        let settings = "video_driver = null\nenable_shaders = false\nenable_sound = false\n\
                        fps_max = 200\nfps_max_unfocused = 200\nviewing_range = 20\n\
                        enable_minimap = false\nenable_clouds = false\nenable_client_modding = true";
        let to = if has_proxies {
            rig.edge_address(edge)
        } else {
            rig.game_address()
        };
        let arguments = format!(
            "--go --name {name} --address {} --port {}",
            to.ip(),
            to.port()
        );
        clients.push(minetest(host, settings, &arguments)?);
    }
    let finished = wait_until("the races are run", 3 * PATIENCE, || {
        clients.iter_mut().try_for_each(Process::ensure_running)?;
        Ok(races(&game.stderr()).len() >= RACES)
    });
    finished.map_err(|error| error.context(game.stderr() + &clients[0].stderr()))?;

    let races = races(&game.stderr());
    let score = |is_far: bool, margins: std::ops::Range<u64>| {
        let theirs = races.iter().filter(|[first, second]| {
            let faster = if first.1 <= second.1 { first } else { second };
            faster.0 == is_far && margins.contains(&first.1.abs_diff(second.1))
        });
        let won = theirs
            .clone()
            .filter(|[first, _]| first.0 == is_far)
            .count();
        let (who, all) = (if is_far { "far" } else { "near" }, theirs.count());
        println!(
            "proxies {has_proxies}: {who} was faster by {margins:?} µs in {all}, and won {won}"
        );
        won as f64 / all as f64
    };
    score(false, 0..FRAME_MICROS);
    score(true, 0..FRAME_MICROS);
    assert!(score(false, FRAME_MICROS..u64::MAX) > 0.9);
    Ok(score(true, FRAME_MICROS..u64::MAX))
}

#[test]
fn faster_reaction_from_afar_loses_without_the_proxies_and_wins_with_them() -> Result<()> {
    let (direct, proxied) = (play(false)?, play(true)?);
    assert!(direct < 0.1 && proxied > 0.9, "{direct}, {proxied}");
    Ok(())
}
