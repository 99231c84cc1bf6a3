//! Events through real relays.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, ensure};

use crate::rig::*;

/// Drops a tenth of what passes between sites.
const LOSS: &str = "table inet loss {
    chain forward {
        type filter hook forward priority 0
        numgen random mod 10 0 drop
    }
}";

fn one_order_and_good_stamps_despite_loss(io: &str) -> Result<()> {
    let mesh = mesh(&[0, 15, 30])?;
    let relays = mesh.start_all(&format!("--io {io} --tree steiner"))?;
    let players = [0, 1, 2].map(|relay| Player::new(&mesh, relay).unwrap());
    let all = players.each_ref();
    gather(&all)?;
    mesh.hub.nft(LOSS)?;
    for number in 0..150 {
        players[number % 3].publish(Kind::Correlated, number);
        play_for(&all, 3)?;
    }
    all_get(&all, 150)?;
    for player in &players {
        assert_eq!(player.texts(), players[0].texts());
        assert_eq!(player.texts().len(), 150);
        let mut verifier = Verifier::new(PublicKey::all(&keys(&mesh)?));
        for event in player.events() {
            verifier.verify(&event, MeshTime::ZERO)?;
        }
    }
    // The clocks were 3.7 s and more apart.
    let times = players.each_ref().map(|it| it.time().unwrap().as_micros());
    assert!(
        times.iter().all(|it| it.abs_diff(times[0]) < 1_000_000),
        "{times:?}"
    );

    let status = status(&relays[1])?;
    assert_eq!(status["io"], io);
    assert!(
        status["datagrams"][format!("{io}_received")].as_u64() > Some(0),
        "{status}"
    );
    let first = status["links"]
        .as_array()
        .context("no links")?
        .iter()
        .find(|it| it["name"] == "site-0");
    let offset = first.and_then(|link| link["clock_offset_ms"].as_f64());
    assert!(
        offset.is_some_and(|it| (it + 3701.0).abs() < 500.0),
        "{status}"
    );
    for relay in relays {
        relay.stop(Signal::SIGTERM)?;
    }
    Ok(())
}

#[test]
fn one_order_and_good_stamps_despite_loss_on_xdp() -> Result<()> {
    one_order_and_good_stamps_despite_loss("xdp")
}

#[test]
fn one_order_and_good_stamps_despite_loss_on_sockets() -> Result<()> {
    one_order_and_good_stamps_despite_loss("socket")
}

#[test]
fn dead_link_and_then_a_dead_relay_are_routed_around_and_nothing_is_lost() -> Result<()> {
    let mesh = mesh(&[5, 0, 5, 40])?;
    let mut relays = mesh.start_all("")?;
    let (sender, receiver) = (Player::new(&mesh, 0)?, Player::new(&mesh, 2)?);
    let both = [&sender, &receiver];
    gather(&both)?;
    let stream = |range: std::ops::Range<usize>| {
        for number in range.clone() {
            sender.publish(Kind::Correlated, number);
            play_for(&both, 5)?;
        }
        all_get(&both, range.end)
    };
    let forwarded =
        |relay: &Daemon| Result::<_>::Ok(status(relay)?["counts"]["forwarded"].as_u64());
    stream(0..20)?;

    let (a, b) = (mesh.hosts[0].ipv4, mesh.hosts[2].ipv4);
    mesh.hub.nft(&format!(
        "table ip cut {{
            chain forward {{
                type filter hook forward priority 0
                ip saddr . ip daddr {{ {a} . {b}, {b} . {a} }} drop
            }}
        }}"
    ))?;
    stream(20..40)?;
    assert!(forwarded(&relays[1])? > Some(0) || forwarded(&relays[3])? > Some(0));

    drop(relays.remove(1));
    stream(40..60)?;
    assert!(forwarded(&relays[2])? > Some(0));
    assert_eq!(receiver.texts(), numbers(0..60));
    Ok(())
}

#[test]
fn slow_consumer_skips_obsolete_events_and_a_new_server_takes_over_its_actions() -> Result<()> {
    let mesh = mesh(&[0, 10])?;
    let relays = mesh.start_all(&format!("--server-key-file {}", mesh.key.display()))?;
    let server = |relay| Player::at(&mesh, relay, mesh.address(relay), Some(&keys(&mesh)?));
    let (slow, fresh, player) = (server(1)?, server(0)?, Player::new(&mesh, 0)?);
    slow.client.borrow_mut().set_window(1);
    slow.client.borrow_mut().take_over(ARENA)?;
    let all = [&slow, &fresh, &player];
    gather(&all)?;

    // It reads nothing while a hundred moves are made, with a shot after the fiftieth.
    for number in 0..100 {
        player.publish(
            if number == 50 {
                Kind::Action
            } else {
                Kind::Superseding
            },
            number,
        );
        slow.exchange();
        play_for(&all[1..], 4)?;
    }
    play_until(&all, "the last move is read", || {
        Ok(slow.texts().contains(&"99".into()))
    })?;
    let (read, place) = (slow.texts(), |text| {
        slow.texts().iter().position(|it| it == text)
    });
    assert!(
        read.len() < 50 && place("49").is_some() && place("49") < place("50"),
        "{read:?}"
    );
    assert!(status(&relays[1])?["counts"]["dropped_obsolete"].as_u64() > Some(0));

    for number in 100..160 {
        if number == 120 {
            fresh.client.borrow_mut().take_over(ARENA)?;
        }
        player.publish(Kind::Action, number);
        play_for(&all, 5)?;
    }
    player.publish(Kind::Correlated, "end");
    play_until(&all, "both servers are through", || {
        Ok(all.iter().all(|it| it.texts().contains(&"end".into())))
    })?;
    let actions = |server: &Player| {
        Vec::from_iter(
            server
                .texts()
                .into_iter()
                .filter(|it| it.len() == 3 && it != "end"),
        )
    };
    assert_eq!(
        [actions(&slow), actions(&fresh)].concat(),
        numbers(100..160)
    );
    assert!(!actions(&slow).is_empty());
    Ok(())
}

#[test]
fn python_client_plays_from_the_wire_format_alone() -> Result<()> {
    let mesh = mesh(&[0, 10])?;
    let relays = mesh.start_all("--local-lag")?;
    let (rust, host) = (Player::new(&mesh, 0)?, mesh.attach(1, Leg::default())?);
    gather(&[&rust])?;
    let (address, key) = (mesh.address(1), status(&relays[1])?["public_key"].take());
    let mut python = Command::new("python3");
    python.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/mesh/client.py"));
    python.args([
        &address.ip().to_string(),
        &address.port().to_string(),
        key.as_str().context("no key")?,
        "20",
    ]);
    let mut python = host.spawn(python)?;
    play_until(&[&rust], "its events come", || {
        python.ensure_running().map(|()| rust.events().len() == 20)
    })?;
    (0..5).for_each(|number| rust.publish(Kind::Correlated, number));
    rust.publish(Kind::Correlated, "end");
    play_until(&[&rust], "it ends", || {
        Ok(!python.is_running() && rust.events().len() == 26)
    })?;
    assert_eq!(
        Vec::from_iter(python.finish(PATIENCE)?.lines()),
        rust.texts()[..25]
    );
    Ok(())
}

#[test]
fn example_game_plays_and_its_recording_verifies() -> Result<()> {
    let example = binary().with_file_name("examples/tag");
    ensure!(
        example.exists(),
        "build {} first: cargo build --workspace --examples",
        example.display()
    );
    let mesh = mesh(&[0, 10])?;
    let _relays = mesh.start_all("")?;
    let key = mesh
        .hub
        .spawn(fairlag(&format!("public-key {}", mesh.key.display())))?
        .finish(PATIENCE)?;
    let play = |relay, name| {
        let line = format!(
            "{} {} {name} 5 {key}",
            example.display(),
            mesh.address(relay)
        );
        let host = mesh.attach(relay, Leg::default())?;
        host.spawn(command(&line)).map(|game| (game, host))
    };
    // Someone who stands in the middle is always within reach.
    let (target, [(mut ann, _host), (mut bob, _other)]) =
        (Player::new(&mesh, 0)?, [play(0, "ann")?, play(1, "bob")?]);
    while ann.is_running() || bob.is_running() {
        if let Some(time) = target.time() {
            let (mut client, kind) = (target.client.borrow_mut(), Kind::Superseding);
            let (entity, vector) = (
                client.entity(0),
                Some(Vector {
                    time,
                    position: [0.0; 3],
                    velocity: [0.0; 3],
                }),
            );
            client.publish(&GameEvent {
                kind,
                region: ARENA,
                entity,
                vector,
                payload: &[],
            })?;
        }
        play_for(&[&target], 100)?;
    }
    assert!(ann.stderr().contains("\"bob\" tags"), "{}", ann.stderr());
    bob.finish(PATIENCE)?;
    let recording = mesh.hub.scratch("recording");
    std::fs::write(&recording, ann.finish(PATIENCE)?)?;
    let verify = fairlag(&format!(
        "verify {} --public-key {key}",
        recording.display()
    ));
    assert!(
        mesh.hub
            .spawn(verify)?
            .finish(PATIENCE)?
            .starts_with("line 1: good: at 20")
    );
    Ok(())
}
