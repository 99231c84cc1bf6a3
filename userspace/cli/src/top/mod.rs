//! `fairlag top`: takes over the terminal, and redraws it for each new sample or key. Daemons are
//! asked on another thread, so the keys work even when one of them hangs.

mod format;
mod roles;
mod sample;
mod screen;
mod watch;

use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use fairlag_net::signals::Signals;
use fairlag_net::wait;
use ratatui::Terminal;
use ratatui::backend::TermionBackend;
use ratatui::termion::event::Key;
use ratatui::termion::input::TermRead;
use ratatui::termion::raw::IntoRawMode;
use ratatui::termion::screen::IntoAlternateScreen;

use self::sample::Sample;
use self::watch::Watch;
use crate::inspect::{Daemons, Round};
use crate::usage::Usage;

/// The time between samples, and so the width of a bar.
const PERIOD: Duration = Duration::from_secs(1);

/// How soon a resized terminal is noticed. A screen that has not changed costs no output.
const REDRAW: Duration = Duration::from_millis(250);

enum Event {
    Samples(anyhow::Result<Round<Sample>>),
    Key(Key),
    End,
}

pub(crate) fn run(daemons: Daemons) -> anyhow::Result<()> {
    if !io::stdin().is_terminal() || !io::stdout().is_terminal() {
        let problem = "top needs a terminal: use `ssh -t`, or `fairlag status --json` in a script";
        return Err(Usage(problem.into()).into());
    }
    let mut watch = Watch::default();
    watch.update(Ok(daemons.each(Sample::take)?));

    let signals = Signals::install().context("cannot take over signals")?;
    let screen = io::stdout()
        .into_raw_mode()
        .and_then(|it| it.into_alternate_screen());
    let screen = io::BufWriter::new(screen.context("cannot set up the terminal")?);
    let mut terminal = Terminal::new(TermionBackend::new(screen))?;
    let (events, inbox) = mpsc::sync_channel(16);
    spawn(&events, move |events| take_samples(&daemons, events))?;
    spawn(&events, |events| {
        for key in io::stdin().keys().map_while(Result::ok) {
            let _ = events.send(Event::Key(key));
        }
    })?;
    spawn(&events, move |_| {
        while signals.take().is_none() && wait::readable([Some(signals.as_fd())], None).is_ok() {}
    })?;

    let coloured = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    loop {
        terminal.draw(|frame| screen::draw(frame, &mut watch, coloured))?;
        match inbox.recv_timeout(REDRAW) {
            Ok(Event::End | Event::Key(Key::Char('q') | Key::Ctrl('c'))) => return Ok(()),
            Ok(Event::Key(key)) => watch.press(key),
            Ok(Event::Samples(samples)) => watch.update(samples),
            Err(_) => {}
        }
    }
}

/// Runs a source of events. Its end is that of `top`.
fn spawn(
    events: &SyncSender<Event>,
    source: impl FnOnce(&SyncSender<Event>) + Send + 'static,
) -> io::Result<()> {
    let events = events.clone();
    let run = move || {
        source(&events);
        let _ = events.send(Event::End);
    };
    thread::Builder::new().spawn(run).map(drop)
}

fn take_samples(daemons: &Daemons, events: &SyncSender<Event>) {
    let mut spent = Duration::ZERO;
    loop {
        // Listing a large table must not keep a small router busy.
        thread::sleep(
            PERIOD
                .saturating_sub(spent)
                .max((spent * 3).min(PERIOD * 10)),
        );
        let start = Instant::now();
        let samples = daemons.each(Sample::take);
        spent = start.elapsed();
        if events.send(Event::Samples(samples)).is_err() {
            return;
        }
    }
}
