//! `fairlag top` in a real terminal of 80×24.

use anyhow::Context;
use fairlag_test_support::*;

use crate::scene::*;

/// A tmux on a prepared host. It ends with the host.
struct Terminal<'a>(&'a Host);

const TMUX: &str = "tmux -u -f /dev/null -S /dev/shm/tmux";

impl<'a> Terminal<'a> {
    fn start(host: &'a Host, script: &str) -> Result<Self> {
        let mut tmux = command(&format!("{TMUX} new-session -d -x 80 -y 24 sh -c"));
        tmux.arg(script).env_remove("NO_COLOR").env_remove("TMUX");
        host.spawn(tmux)?.finish(PATIENCE)?;
        Ok(Self(host))
    }

    fn tmux(&self, line: &str) -> Result<String> {
        self.0.run(&format!("{TMUX} {line}"))
    }

    /// Presses keys, and waits for a screen that has all of `texts`.
    fn expect(&self, keys: &str, texts: &[&str]) -> Result<()> {
        self.tmux(&format!("send-keys {keys}"))?;
        let mut screen = String::new();
        wait_until(&format!("the screen has {texts:?}"), PATIENCE, || {
            screen = self.tmux("capture-pane -p")?;
            Ok(texts.iter().all(|text| screen.contains(text)))
        })
        .context(screen)
    }

    fn has_colour(&self) -> Result<bool> {
        Ok(self.tmux("capture-pane -p -e")?.contains("38;5;"))
    }
}

#[test]
fn it_shows_each_role_sorts_outlives_the_daemons_and_gives_the_terminal_back() -> Result<()> {
    let mut scene = Scene::new()?;
    let router = &scene.rig.home.router;
    let script = "before=$(stty -g); /dev/shm/fairlag top; echo status $?
        [ $before = $(stty -g) ] && echo restored; read _
        NO_COLOR=1 /dev/shm/fairlag top";
    let terminal = Terminal::start(router, script)?;
    let laptop = scene.rig.laptop.ipv4.to_string();
    terminal.expect(
        "",
        &[
            "gateway, up",
            "10.0 Mbit/s down",
            "Queue down",
            "█",
            &laptop,
            "DOWN▼",
            "RTT ms",
        ],
    )?;
    assert!(terminal.has_colour()?);
    terminal.expect("Right", &["UP▼"])?;
    terminal.expect("r", &["UP▲"])?;
    terminal.expect("d", &["DEVICE", "SHARE DOWN", &laptop, "d flows"])?;
    terminal.expect("q", &["status 0", "restored"])?;

    terminal.expect("Enter", &["gateway, up", "█"])?;
    assert!(!terminal.has_colour()?);
    terminal.expect("Tab", &["player-proxy, up", "Upstream RTT", "1-2 of 2"])?;
    terminal.expect("Tab", &["relay, up", "relays: 2", "paris", "CLOCK ms"])?;
    terminal.expect("Tab", &["server-proxy, up", "Mean hold", "playing", "LATE"])?;
    scene.daemons.clear();
    terminal.expect("", &["no daemon answers"])
}

#[test]
fn without_a_terminal_it_names_the_alternative() -> Result<()> {
    assert!(refusal(&Host::new("host")?, fairlag("top"), 2)?.contains("status --json"));
    Ok(())
}
