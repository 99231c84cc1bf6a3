//! The thread that keeps the journal of games. The run loop only hands it copies of what it has
//! anyway, and while no game is played, next to none. Each internet line has a journal of its own,
//! since flows on one are no evidence about another.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender, bounded};
use fairlag_common::gateway::internal::{MAX_LINES, RoutedReport};
use fairlag_common::gateway::{Direction, Report};
use fairlag_core::{Instant, Rate};
use fairlag_gateway::{Controller, GameJournal, GameSession};
use fairlag_net::clock;
use fairlag_net::gateway::FlowTable;

/// Busy flows make about 5,000 reports a second, and the thread sleeps for up to 200 ms.
const MAX_WAITING: usize = 2048;

enum News {
    Report(Report),
    Link {
        time: Instant,
        direction: Direction,
        capacity: Option<Rate>,
        queue: Option<Duration>,
    },
}

#[derive(Default)]
struct Shared {
    journals: Mutex<[GameJournal; MAX_LINES]>,
    is_watching: AtomicBool,
    /// What found no room on its way to the thread, and in the journal.
    lost: AtomicUsize,
    refused: AtomicUsize,
}

impl Shared {
    fn journals(&self) -> MutexGuard<'_, [GameJournal; MAX_LINES]> {
        self.journals.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A handle to the thread, which ends with the last of them.
#[derive(Clone)]
pub(super) struct Journal {
    news: Sender<(usize, News)>,
    shared: Arc<Shared>,
}

impl Journal {
    pub(super) fn start(table: FlowTable) -> io::Result<Self> {
        let (news, inbox) = bounded(MAX_WAITING);
        let shared = Arc::<Shared>::default();
        let threads = Arc::clone(&shared);
        let builder = thread::Builder::new().name("games".into());
        builder.spawn(move || run(&inbox, &table, &threads))?;
        Ok(Self { news, shared })
    }

    pub(super) fn note_report(&self, RoutedReport { report, route, .. }: &RoutedReport) {
        let is_wanted = self.shared.is_watching.load(Relaxed) || GameJournal::is_game(report);
        // The flows inside a carrier report for themselves.
        if is_wanted && route.carrier == 0 {
            self.send(route.line(), News::Report(*report));
        }
    }

    pub(super) fn note_links(&self, time: Instant, controller: &Controller) {
        if !self.shared.is_watching.load(Relaxed) {
            return;
        }
        for (line, links) in (0..MAX_LINES).filter_map(|it| Some((it, controller.line(it)?))) {
            for (direction, status) in Direction::BOTH.into_iter().zip(links) {
                let news = News::Link {
                    time,
                    direction,
                    capacity: status.full_at.or(status.capacity),
                    queue: status.queue,
                };
                self.send(line, news);
            }
        }
    }

    fn send(&self, line: usize, news: News) {
        if self.news.try_send((line, news)).is_err() {
            self.shared.lost.fetch_add(1, Relaxed);
        }
    }

    /// Those that go on come first, and then the latest.
    pub(super) fn sessions(&self) -> Vec<GameSession> {
        let now = clock::now();
        let journals = self.shared.journals();
        let mut sessions = Vec::from_iter(journals.iter().flat_map(|it| it.sessions(now)));
        sessions.sort_by_key(|it| Reverse((it.is_live, it.start)));
        sessions
    }

    /// The reports that the journal has had to do without.
    pub(super) fn missed_reports(&self) -> u64 {
        self.shared.lost.load(Relaxed) as u64 + self.shared.refused.load(Relaxed) as u64
    }
}

/// Sleeps until a game begins. It then wakes by the clock alone, so that sending wakes nobody.
fn run(inbox: &Receiver<(usize, News)>, table: &FlowTable, shared: &Shared) {
    while let Ok(first) = inbox.recv() {
        let mut pause = turn([first].into_iter(), table, shared);
        while let Some(length) = pause {
            thread::sleep(length);
            pause = turn(inbox.try_iter().take(MAX_WAITING), table, shared);
        }
    }
}

/// Brings the journals up to date. While a game goes on, it gives the pause before the next turn.
fn turn(
    news: impl Iterator<Item = (usize, News)>,
    table: &FlowTable,
    shared: &Shared,
) -> Option<Duration> {
    let mut journals = shared.journals();
    for (line, news) in news {
        match news {
            News::Report(report) => journals[line].on_report(&report),
            News::Link {
                time,
                direction,
                capacity,
                queue,
            } => journals[line].on_link(time, direction, capacity, queue),
        }
    }
    for journal in journals.iter_mut() {
        journal.poll(clock::now(), |key| table.get(key));
    }
    let refused: u64 = journals.iter().map(GameJournal::refused_reports).sum();
    shared.refused.store(refused as usize, Relaxed);
    let watching = journals.iter().filter(|it| it.is_watching());
    let pause = watching.map(GameJournal::poll_interval).min();
    shared.is_watching.store(pause.is_some(), Relaxed);
    pause
}
