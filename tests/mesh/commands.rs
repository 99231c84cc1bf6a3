//! The relay as an operator meets it.

use std::fs;
use std::net::SocketAddr;

use serde_json::Value;

use crate::rig::*;

#[test]
fn verify_names_each_back_dated_altered_replayed_or_foreign_event() -> Result<()> {
    let mesh = mesh(&[0])?;
    let relays = mesh.start_all("")?;
    let player = Player::new(&mesh, 0)?;
    gather(&[&player])?;
    (0..3).for_each(|number| player.publish(Kind::Plain, number));
    all_get(&[&player], 3)?;
    let events = Vec::from_iter(player.events().iter().map(|it| it.as_bytes().to_vec()));
    let changed = |event: usize, at: usize| {
        let mut bytes = events[event].clone();
        bytes[at] = bytes[at].wrapping_sub(1);
        bytes
    };
    let lines = [
        events[0].clone(),
        changed(1, 8),
        changed(1, 53),
        events[0].clone(),
        changed(2, 54),
        vec![1],
        events[1].clone(),
    ];
    let (file, key) = (
        mesh.hub.scratch("events"),
        status(&relays[0])?["public_key"].take(),
    );
    fs::write(&file, lines.map(|it| hex::encode(it) + "\r\n").concat())?;
    let line = format!(
        "verify {} --json --public-key {}",
        file.display(),
        key.as_str().unwrap()
    );
    let mut verify = mesh.hub.spawn(fairlag(&line))?;
    assert_eq!(verify.wait(PATIENCE)?.code(), Some(1));
    assert_eq!(verify.stderr(), "fairlag: 5 of 7 events failed\n");
    let verdicts = verify
        .stdout()
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<Vec<Value>, _>>()?;
    let problems = Vec::from_iter(
        verdicts
            .iter()
            .map(|it| it["problem"].as_str().unwrap_or("good")),
    );
    for (problem, expected) in problems.iter().zip([
        "good",
        "back-dated",
        "altered",
        "replay",
        "another key",
        "not a stamped",
        "good",
    ]) {
        assert!(problem.contains(expected), "{problems:?}");
    }
    assert_eq!(
        verdicts[6]["event"]["sender"],
        player.events()[1].sender().to_string()
    );
    Ok(())
}

#[test]
fn relays_on_wildcards_meet_over_ipv6_by_a_reload_and_show_it() -> Result<()> {
    let mesh = mesh(&[0, 5])?;
    let address = |relay: usize| SocketAddr::from((mesh.hosts[relay].ipv6, 7100));
    let config = |relay: usize, more: &str| {
        let (path, key) = (mesh.hosts[relay].scratch("relay.toml"), mesh.key.display());
        let text = format!(
            "[relay]\nlisten = '[::]:7100'\nkey-file = '{key}'\nname = \"r\\u001b{relay}\"\n{more}"
        );
        fs::write(&path, text).map(|()| format!("relay --config {}", path.display()))
    };
    let (mut first, second) = (
        start(&mesh.hosts[0], &config(0, "")?)?,
        start(&mesh.hosts[1], &config(1, "")?)?,
    );

    config(0, "threshold = 150")?;
    first.signal(Signal::SIGHUP)?;
    wait_until("the bad file is refused", PATIENCE, || {
        Ok(first.stderr().contains("line 5"))
    })?;
    config(
        0,
        &format!(
            "peer = ['{}']\nlocal-lag = true\nunsigned = true",
            address(1)
        ),
    )?;
    first.signal(Signal::SIGHUP)?;
    wait_until("they have met", PATIENCE, || {
        Ok(status(&first)?["relays"] == 2 && status(&second)?["relays"] == 2)
    })?;

    let (over_ipv4, over_ipv6) = (
        Player::new(&mesh, 0)?,
        Player::at(&mesh, 1, address(1), None)?,
    );
    gather(&[&over_ipv4, &over_ipv6])?;
    let (table, players) = (first.inspect("status")?, second.inspect("players")?);
    assert!(
        table.contains(&format!("r\\u{{1b}}1  {}  mesh", address(1))),
        "{table}"
    );
    assert!(
        table.contains("stamps are unsigned") && table.contains("counted up to"),
        "{table}"
    );
    assert!(
        players.contains(&over_ipv6.host.ipv6.to_string()),
        "{players}"
    );
    assert_eq!(
        second.json("players")?["players"][0]["regions"],
        serde_json::json!([1])
    );
    Ok(())
}

#[test]
fn players_of_a_killed_relay_come_back_when_it_does() -> Result<()> {
    let mesh = mesh(&[0, 5])?;
    let mut relays = mesh.start_all("")?;
    let (stayer, returner) = (Player::new(&mesh, 0)?, Player::new(&mesh, 1)?);
    let both = [&stayer, &returner];
    gather(&both)?;
    drop(relays.pop());
    let _again = mesh.start(1, "")?;
    play_until(&both, "it has subscribed again", || {
        Ok(returner.subscriptions() == 2)
    })?;
    play_until(&both, "it hears the other", || {
        stayer.publish(Kind::Plain, "again");
        play_for(&both, 50).map(|()| !returner.events().is_empty())
    })
}

#[test]
fn wrong_usage_names_the_cause() -> Result<()> {
    let mesh = mesh(&[])?;
    let good = format!(
        "relay --check --listen 127.0.0.1:7100 --key-file {}",
        mesh.key.display()
    );
    mesh.hub
        .spawn(fairlag(&format!(
            "{good} --drop rio --vectors deterministic --budget 1/4"
        )))?
        .finish(PATIENCE)?;
    let tokens = wants_tokens(&mesh);
    for (line, cause) in [
        ("relay --listen 127.0.0.1:7100".into(), "give --key-file"),
        (format!("{good} --peer 192.0.2.1"), "a name, and a port"),
        (
            format!("{good} --threshold 0s"),
            "--threshold must be from 1ms",
        ),
        (format!("{good} --budget 3"), "up to 1, such as"),
        (
            format!("{good} --stretch NaN"),
            "--stretch must be 1 or more",
        ),
        (
            format!("{good} --obsolete-from 1s"),
            "must be less than --obsolete-to",
        ),
        (
            format!("{good} --drop rio --valid-from 60ms"),
            "obsolete events go first",
        ),
        (
            format!("{good} --advertise 0.0.0.0"),
            "at which others reach",
        ),
        (format!("{good} --revoked-file x"), "needs --token-key-file"),
        (
            format!("{good} {tokens} --server-key-file {}", mesh.key.display()),
            "token --server",
        ),
        (
            format!("token {tokens} --player ann"),
            "would allow nothing",
        ),
        (
            format!("token {tokens} --player ann --read 9-1"),
            "a rising range",
        ),
        (
            format!("token {tokens} --player= --read 1"),
            "1 to 64 bytes",
        ),
        (
            format!("token {tokens} --player ann --read 1 --expires 2001-01-01T00:00:00Z"),
            "still to come",
        ),
        ("verify --public-key abc".into(), "64 hex digits"),
    ] {
        let message = refusal(&mesh.hub, fairlag(&line), 2)?;
        assert!(message.contains(cause), "{line}: {message}");
    }
    Ok(())
}

#[test]
fn lab_runs_five_relays_and_reports_each_scheme() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let output = fairlag("lab mesh --json --seconds 1")
        .current_dir(&folder)
        .output()?;
    assert!(output.status.success(), "{output:?}");
    let figures: Value = serde_json::from_slice(&output.stdout)?;
    for run in ["fila", "local_lag"] {
        let fields = [
            "fair_pct",
            "dropped_pct",
            "correlated_lost",
            "shown_apart_p99_ms",
        ];
        assert!(
            fields.iter().all(|it| figures[run][it].is_number()),
            "{figures}"
        );
        assert!(
            figures[run]["dropped_pct"].as_f64() < Some(100.0),
            "{figures}"
        );
    }
    for run in ["broadcast", "budget"] {
        let fields = ["error_mean", "error_stddev", "vectors"];
        assert!(
            fields
                .iter()
                .all(|it| figures[run][it].as_f64() > Some(0.0)),
            "{figures}"
        );
    }
    let report = fs::read_to_string(folder.path().join("fairlag-report.html"))?;
    assert_eq!(report.matches("<svg").count(), 3);
    Ok(())
}
