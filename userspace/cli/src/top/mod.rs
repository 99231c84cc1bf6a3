//! `fairlag top`: takes over the terminal, and redraws it for each new sample or key. Daemons are
//! asked on another thread, so the keys work even when one of them hangs.

mod dashboard;
mod format;
mod roles;
mod sample;
mod screen;

use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use crossbeam_channel::{Sender, bounded};
use fairlag_net::signals::Signals;
use fairlag_net::wait;
use ratatui::Terminal;
use ratatui::backend::TermionBackend;
use ratatui::termion::event::Key;
use ratatui::termion::input::TermRead;
use ratatui::termion::raw::IntoRawMode;
use ratatui::termion::screen::IntoAlternateScreen;

use self::dashboard::Dashboard;
use self::sample::Sample;
use crate::inspect::{Daemons, Replies};
use crate::usage::Usage;

/// The time between samples, and so the width of a bar.
const PERIOD: Duration = Duration::from_secs(1);

/// How soon a resized terminal is noticed. A screen that has not changed costs no output.
const REDRAW: Duration = Duration::from_millis(250);

/// Events that may wait for the screen. With more, the threads that make them wait too.
const MAX_EVENTS: usize = 16;

/// Listing a large table must not keep a small router busy. So the pause after a sample is at least
/// this many times as long as the sample took, up to [`LONGEST_PAUSE`].
const PAUSE_PER_WORK: u32 = 3;

/// Even the busiest daemon's page is renewed after a pause this long.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

enum Event {
    Samples(anyhow::Result<Replies<Sample>>),
    Key(Key),
    End,
}

pub(crate) fn run(daemons: Daemons) -> anyhow::Result<()> {
    if !io::stdin().is_terminal() || !io::stdout().is_terminal() {
        let problem = "top needs a terminal: use `ssh -t`, or `fairlag status --json` in a script";
        return Err(Usage(problem.into()).into());
    }
    let mut dashboard = Dashboard::default();
    dashboard.update(Ok(daemons.each(Sample::take)?));

    let signals = Signals::install().context("cannot take over signals")?;
    let screen = io::stdout()
        .into_raw_mode()
        .and_then(|it| it.into_alternate_screen());
    let screen = io::BufWriter::new(screen.context("cannot set up the terminal")?);
    let mut terminal = Terminal::new(TermionBackend::new(screen))?;
    let (events, inbox) = bounded(MAX_EVENTS);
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
        terminal.draw(|frame| screen::draw(frame, &mut dashboard, coloured))?;
        match inbox.recv_timeout(REDRAW) {
            Ok(Event::End | Event::Key(Key::Char('q') | Key::Ctrl('c'))) => return Ok(()),
            Ok(Event::Key(key)) => dashboard.press(key),
            Ok(Event::Samples(samples)) => dashboard.update(samples),
            Err(_) => {}
        }
    }
}

/// Runs a source of events on a thread of its own. When any source ends, `top` ends.
fn spawn(
    events: &Sender<Event>,
    source: impl FnOnce(&Sender<Event>) + Send + 'static,
) -> io::Result<()> {
    let events = events.clone();
    let run = move || {
        source(&events);
        let _ = events.send(Event::End);
    };
    thread::Builder::new().spawn(run).map(drop)
}

fn take_samples(daemons: &Daemons, events: &Sender<Event>) {
    let mut spent = Duration::ZERO;
    loop {
        let least_pause = (spent * PAUSE_PER_WORK).min(LONGEST_PAUSE);
        thread::sleep(PERIOD.saturating_sub(spent).max(least_pause));
        let start = Instant::now();
        let samples = daemons.each(Sample::take);
        spent = start.elapsed();
        if events.send(Event::Samples(samples)).is_err() {
            return;
        }
    }
}
