//! The example config files, and `--check`.

use std::fs;

use fairlag_test_support::*;

use crate::scene::*;

/// The text as Windows programs save it.
fn saved_on_windows(text: &str) -> [Vec<u8>; 3] {
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    [
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.into_bytes(),
    ]
}

#[test]
fn each_example_is_valid_with_its_commented_keys_too() -> Result<()> {
    let host = lone_host()?;
    host.run("/dev/shm/fairlag keygen /run/token.key")?;
    host.run("touch /run/revoked")?;
    for (role, _) in ROLES {
        let example = fs::read_to_string(deployed(&format!("config/{role}.toml")))?;
        let example = example.replace("/etc/fairlag/", "/run/");
        let complete = example.replace("\n# ", "\n## ").replace("\n#", "\n");
        let texts = [example.into_bytes()]
            .into_iter()
            .chain(saved_on_windows(&complete));
        for text in texts {
            fs::write(host.scratch("file"), text)?;
            let check = unprivileged(&format!("{role} --config /dev/shm/file --check"));
            assert_eq!(
                host.spawn(check)?.finish(PATIENCE)?,
                "/dev/shm/file is valid\n"
            );
        }
    }
    assert!(host.run("ls /run/fairlag").is_err());
    Ok(())
}

#[test]
fn check_passes_beside_a_running_daemon_and_finds_what_a_start_would() -> Result<()> {
    let host = lone_host()?;
    let _running = launch(&host, fairlag(SERVER_PROXY), "server-proxy")?;
    let check = |flags: &str| fairlag(&format!("{SERVER_PROXY} --check {flags}"));
    host.spawn(check(""))?.finish(PATIENCE)?;
    fs::write(host.scratch("file"), "[server-proxy]\nmax_wait = '1s'")?;
    for (flags, code, cause) in [
        (
            "--config /dev/shm/file",
            1,
            "line 2: unknown field `max_wait`: did you mean `max-wait`?",
        ),
        ("--workers 0", 2, "--workers"),
        ("--metrics 9464", 2, "127.0.0.1:9464"),
        ("--control-group no-such-group", 2, "no such group"),
    ] {
        let message = refusal(&host, check(flags), code)?;
        assert!(message.contains(cause), "{message}");
    }
    host.run(&format!("truncate --size 10 {KEY}"))?;
    assert!(refusal(&host, check(""), 1)?.contains("too short"));
    Ok(())
}

#[test]
fn a_key_saved_on_windows_is_the_same_key() -> Result<()> {
    let host = lone_host()?;
    let _server = start(&host, SERVER_PROXY)?;
    for bytes in saved_on_windows(&host.run(&format!("cat {KEY}"))?) {
        fs::write(host.scratch("key"), bytes)?;
        let edge = start(&host, &PLAYER_PROXY.replace(KEY, "/dev/shm/key"))?;
        wait_until("the link is up", PATIENCE, || {
            Ok(edge.json("status")?["daemons"][0]["matches"][0]["links"] == 1)
        })?;
    }
    Ok(())
}

#[test]
fn keygen_writes_a_usable_key_to_standard_output_for_a_dash() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let run = |arguments: &[&str]| {
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_fairlag"));
        command.args(arguments).current_dir(&directory).output()
    };
    let key = run(&["keygen", "-"])?.stdout;
    assert_eq!(fs::read_dir(&directory)?.count(), 0);
    fs::write(directory.path().join("key"), key)?;
    let check = run(&[
        "relay",
        "--listen",
        "[::1]:7000",
        "--key-file",
        "key",
        "--check",
    ])?;
    assert!(check.status.success(), "{check:?}");
    Ok(())
}

#[test]
fn check_prints_the_settings_as_understood_and_they_read_back_the_same() -> Result<()> {
    let host = lone_host()?;
    let print = |line: &str, file: &str| -> Result<String> {
        fs::write(host.scratch("file"), file)?;
        let line = format!("{line} --config /dev/shm/file --check --print");
        host.spawn(fairlag(&line))?.finish(PATIENCE)
    };
    let settings = |text: &str| {
        let lines = text.lines().filter(|line| !line.starts_with('#'));
        Vec::from_iter(lines.map(|line| line.replace("  # from the command line", "")))
    };
    for (line, file, expected) in [
        (
            "gateway --up 2.5MB/s --atm --no-mark",
            "web-host = 'router.lan'\n[gateway]\nlan = 'br0'\ndown = '1.5M .. 0.1Gbps'\nup = '1M'\n\
             ptm = true\nlocal = '10.8.0.9/24'\n[gateway.device]\nmac = '02-00-5E-10-00-01'\n\
             cap-up = '5 Mbps'\n[gateway.rule]\nclass = 'game'\nport = [3074, '27015-27030']",
            &[
                "web-host = [\"router.lan\"]",
                "lan = [\"br0\"]",
                "down = \"1500kbit..100mbit\"",
                "up = \"20mbit\"  # from the command line",
                "# ptm is not set: false",
                "mark = false",
                "# hook is not set: auto",
                "local = [\"10.8.0.0/24\"]",
                "mac = \"02:00:5e:10:00:01\"",
                "cap-up = \"5mbit\"",
            ][..],
        ),
        (
            "gateway",
            "config gateway gateway\noption lan 'a b'\noption wash 1\noption no_mark 1\n\
             config group guests\noption address '10.0.0.0/8'",
            &[
                "lan = [\"a\", \"b\"]",
                "wash = true",
                "mark = false",
                "name = \"guests\"",
            ],
        ),
        (
            &format!("server-proxy --key-file {KEY} --max-players 8 --game-header"),
            "[server-proxy]\nmax-wait = '1500ms'\n[server-proxy.match]\nlisten = '127.0.0.1:7000'\n\
             game = '127.0.0.1:27960'\nmax-players = 9",
            &[
                "max-wait = \"1s 500ms\"",
                "max-players = 8",
                "game-header = true",
            ],
        ),
        (
            &format!(
                "relay --key-file {KEY} --listen [::1]:7100 --name 7 --stretch 2 --budget 1/3"
            ),
            "[gateway]\nlan = 'br0'",
            &["name = \"7\"", "# threshold is not set: 150ms"],
        ),
    ] {
        let printed = print(line, file)?;
        for text in expected {
            assert!(printed.contains(text), "no {text} in {printed}");
        }
        assert!(!printed.contains("max-players = 9"), "{printed}");
        let role = line.split(' ').next().unwrap_or_default();
        assert_eq!(settings(&print(role, &printed)?), settings(&printed));
    }
    Ok(())
}
