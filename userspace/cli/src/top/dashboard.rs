//! The state of `top`: each daemon's history, and what the user has chosen to see.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::{mem, ptr};

use ratatui::termion::event::Key;
use serde_json::Value;

use super::roles::Listing;
use super::sample::Sample;
use crate::inspect::Replies;
use crate::trends::Unit;

/// Bars kept for each trend: half the width of a very wide terminal.
const HISTORY: usize = 256;

#[derive(Default)]
pub(super) struct Dashboard {
    /// There is at least one page, from the first update on.
    pub(super) pages: Vec<Page>,
    pub(super) shown: usize,
    /// Why the pages are out of date, or one is missing.
    pub(super) failure: Option<String>,
}

/// One daemon.
pub(super) struct Page {
    pub(super) latest: Sample,
    /// Each trend's values, newest first.
    pub(super) history: [VecDeque<Option<f64>>; 4],
    /// Which of its view's listings is shown.
    listing: usize,
    pub(super) order: usize,
    pub(super) descending: bool,
    pub(super) scroll: usize,
    /// The rows and columns that fitted on the screen last time.
    pub(super) visible_rows: usize,
    pub(super) visible_columns: usize,
}

impl Dashboard {
    pub(super) fn update(&mut self, replies: anyhow::Result<Replies<Sample>>) {
        let failure = replies.as_ref().map_or_else(Some, |it| it.failure.as_ref());
        self.failure = failure.map(|error| format!("{error:#}"));
        let Ok(replies) = replies else { return };
        let shown = self.pages.get(self.shown).map(|it| it.latest.path.clone());
        let mut old = mem::take(&mut self.pages);
        for sample in replies.answers {
            let same = |page: &Page| {
                page.latest.path == sample.path && ptr::eq(page.latest.view, sample.view)
            };
            self.pages.push(match old.iter().position(same) {
                Some(index) => old.swap_remove(index).followed_by(sample),
                None => Page::new(sample),
            });
        }
        let mut paths = self.pages.iter().map(|page| &page.latest.path);
        self.shown = paths
            .position(|path| Some(path) == shown.as_ref())
            .unwrap_or(0);
    }

    pub(super) fn press(&mut self, key: Key) {
        let pages = self.pages.len();
        let page = &mut self.pages[self.shown];
        let rows = page.visible_rows;
        let columns = page.visible_columns.clamp(1, page.listing().columns.len());
        match key {
            Key::Char('\t') => self.shown = (self.shown + 1) % pages,
            Key::Right | Key::Char('s' | '>') => page.sort_by((page.order + 1) % columns),
            Key::Left | Key::Char('<') => page.sort_by((page.order + columns - 1) % columns),
            Key::Char('d') => page.show_next_listing(),
            Key::Char('r') => {
                page.descending ^= true;
                page.sort();
            }
            Key::Down | Key::Char('j') => page.scroll += 1,
            Key::Up | Key::Char('k') => page.scroll = page.scroll.saturating_sub(1),
            Key::PageDown | Key::Char(' ') => page.scroll += rows,
            Key::PageUp => page.scroll = page.scroll.saturating_sub(rows),
            Key::Home => page.scroll = 0,
            Key::End => page.scroll = page.rows().len(),
            _ => {}
        }
    }
}

impl Page {
    fn new(latest: Sample) -> Self {
        let mut page = Self {
            history: Default::default(),
            listing: 0,
            order: latest.view.listings[0].order,
            descending: true,
            scroll: 0,
            visible_rows: 0,
            visible_columns: 0,
            latest,
        };
        page.record(None);
        page
    }

    pub(super) fn listing(&self) -> &'static Listing {
        &self.latest.view.listings[self.listing]
    }

    pub(super) fn rows(&mut self) -> &mut Vec<Value> {
        self.latest.rows(self.listing)
    }

    /// The listing that a key leads to, if there are several.
    pub(super) fn next_listing(&self) -> Option<&'static Listing> {
        let listings = self.latest.view.listings;
        (listings.len() > 1).then(|| &listings[(self.listing + 1) % listings.len()])
    }

    fn show_next_listing(&mut self) {
        if let Some(next) = self.next_listing() {
            self.listing = (self.listing + 1) % self.latest.view.listings.len();
            self.sort_by(next.order);
        }
    }

    fn followed_by(mut self, sample: Sample) -> Self {
        let before = mem::replace(&mut self.latest, sample);
        self.record(Some(&before));
        self
    }

    fn record(&mut self, before: Option<&Sample>) {
        for (trend, history) in self.latest.view.trends.iter().zip(&mut self.history) {
            let value = trend.read(
                &self.latest.snapshot,
                &before.unwrap_or(&self.latest).snapshot,
            );
            history.push_front(value);
            history.truncate(HISTORY);
        }
        self.sort();
    }

    /// Numbers start with the largest, and text with A.
    fn sort_by(&mut self, column: usize) {
        self.order = column;
        self.scroll = 0;
        self.descending = self.listing().columns[column].unit != Unit::Text;
        self.sort();
    }

    /// Rows that tie are ordered by the first two columns, so that they keep their places.
    fn sort(&mut self) {
        let columns = self.listing().columns;
        let order = self.order;
        let descending = self.descending;
        self.rows().sort_by(|a, b| {
            let by = |column: usize| {
                let pointer = columns[column].pointer;
                compare(a.pointer(pointer), b.pointer(pointer))
            };
            let chosen = if descending {
                by(order).reverse()
            } else {
                by(order)
            };
            chosen.then_with(|| by(0)).then_with(|| by(1))
        });
    }
}

fn compare(a: Option<&Value>, b: Option<&Value>) -> Ordering {
    let number = |value: Option<&Value>| match value {
        Some(Value::Array(items)) => items.len() as f64,
        _ => value.and_then(Value::as_f64).unwrap_or(f64::MIN),
    };
    (number(a).total_cmp(&number(b)))
        .then_with(|| a.and_then(Value::as_str).cmp(&b.and_then(Value::as_str)))
        .then_with(|| a.and_then(Value::as_bool).cmp(&b.and_then(Value::as_bool)))
}
