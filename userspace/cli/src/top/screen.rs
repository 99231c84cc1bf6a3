//! Draws `top`. It is laid out for 80×24, uses more where there is more, and needs no colour.

use std::collections::VecDeque;
use std::time::Duration;

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{RenderDirection, Row, Sparkline, Table};
use serde_json::Value;

use super::dashboard::{Dashboard, Page};
use super::roles::{ADDRESS, Column};
use crate::output::{or_dash, printable};
use crate::trends::{Trend, Unit};

/// The top of a delay's plot is at least this, in milliseconds, so that noise looks small.
const LEAST_DELAY_SCALE: f64 = 10.0;

/// The width of an IPv6 address with a port.
const LONGEST_ADDRESS: u16 = 47;

/// On a screen with fewer lines than this, the plots shrink to their titles, since the table
/// matters most.
const LEAST_HEIGHT_FOR_PLOTS: u16 = 14;

/// Each of the two rows of plots gets a fifth of the height, which leaves about half for the table.
const SCREEN_PER_PLOT: u16 = 5;

/// A taller plot shows nothing more.
const MAX_PLOT_HEIGHT: u16 = 10;

pub(super) fn draw(frame: &mut Frame, dashboard: &mut Dashboard, coloured: bool) {
    let shown = dashboard.shown;
    let pages = dashboard.pages.len();
    let page = &mut dashboard.pages[shown];
    let plot = match frame.area().height {
        ..LEAST_HEIGHT_FOR_PLOTS => 1,
        height => (height / SCREEN_PER_PLOT).min(MAX_PLOT_HEIGHT),
    };
    let heights = [
        Length(1),
        Length(1),
        Length(1),
        Length(plot),
        Length(plot),
        Fill(1),
        Length(1),
    ];
    let [title, summary, _, load, delay, table, keys] =
        Layout::vertical(heights).areas(frame.area());

    let status = &page.latest.snapshot.status;
    let place = format!("{}/{pages}", shown + 1);
    draw_ends(frame, title, Line::from(headline(status)).bold(), &place);
    let line = match &dashboard.failure {
        Some(failure) => Line::from(printable(failure)).reversed(),
        None => Line::from(printable(&(page.latest.view.summary)(status))),
    };
    frame.render_widget(line, summary);

    let halves = |row| Layout::horizontal([Fill(1); 2]).spacing(3).areas::<2>(row);
    let areas = [halves(load), halves(delay)].concat();
    for ((trend, history), area) in page.latest.view.trends.iter().zip(&page.history).zip(areas) {
        let colour = match trend.unit {
            _ if !coloured => Color::Reset,
            Unit::Millis => Color::Yellow,
            _ => Color::Cyan,
        };
        draw_trend(frame, area, trend, history, colour);
    }

    draw_table(frame, table, page);
    let count = page.rows().len();
    let first = count.min(page.scroll + 1);
    let last = count.min(page.scroll + page.visible_rows);
    let next = if pages > 1 { "  Tab next daemon" } else { "" };
    let other = (page.next_listing()).map_or(String::new(), |it| format!("  d {}", it.title));
    let help = Line::from(format!(
        "q quit  ←→ sort  r reverse  ↑↓ scroll{other}{next}"
    ));
    draw_ends(frame, keys, help, &format!("{first}-{last} of {count}"));
}

fn headline(status: &Value) -> String {
    let text = |key: &str| or_dash(status[key].as_str());
    let uptime = Duration::from_secs(status["uptime_s"].as_u64().unwrap_or(0));
    let mut line = format!(
        "fairlag {} {}, up {}",
        text("version"),
        text("role"),
        humantime::format_duration(uptime)
    );
    if let Some(why) = status["not_ready"].as_str() {
        line += &format!(", NOT READY: {why}");
    }
    printable(&line)
}

/// One line, with something at its right end if there is room.
fn draw_ends(frame: &mut Frame, area: Rect, left: Line, right: &str) {
    if left.width() + right.len() < area.width.into() {
        frame.render_widget(Line::from(right).right_aligned(), area);
    }
    frame.render_widget(left, area);
}

fn draw_trend(
    frame: &mut Frame,
    area: Rect,
    trend: &Trend,
    history: &VecDeque<Option<f64>>,
    colour: Color,
) {
    /// Bars take whole numbers, so values are scaled to this many steps.
    const STEPS: f64 = 1000.0;
    let [title, plot] = Layout::vertical([Length(1), Fill(1)]).areas(area);
    let visible = || history.iter().copied().take(plot.width.into());
    let peak = visible().flatten().reduce(f64::max);
    let text = |value: Option<f64>| or_dash(value.map(|value| trend.unit.long(value)));
    let now = format!(" {}", text(visible().next().flatten()));
    let now = Line::from_iter([trend.title.bold(), now.into()]);
    draw_ends(frame, title, now, &format!("peak {}", text(peak)));

    let least = if trend.unit == Unit::Millis {
        LEAST_DELAY_SCALE
    } else {
        1.0
    };
    let scale = peak.unwrap_or(0.0).max(least);
    // Even a reading of zero gets the lowest bar, to tell it from a missing one.
    let lowest = (STEPS / 8.0 / f64::from(plot.height.max(1))).ceil();
    let bars = visible().map(|value| value.map(|it| (it / scale * STEPS).max(lowest) as u64));
    let sparkline = Sparkline::default()
        .data(Vec::from_iter(bars))
        .max(STEPS as u64)
        .direction(RenderDirection::RightToLeft)
        .style(colour);
    frame.render_widget(sparkline, plot);
}

/// The widths of the columns that fit. Addresses get what is left over.
fn widths(columns: &[Column], mut room: u16) -> Vec<u16> {
    room += 1;
    let mut widths = Vec::from_iter(columns.iter().map_while(|column| {
        room = room.checked_sub(column.width + 1)?;
        Some(column.width)
    }));
    let addresses = widths.iter().filter(|width| **width == ADDRESS).count() as u16;
    for width in widths.iter_mut().filter(|width| **width == ADDRESS) {
        *width = (ADDRESS + room / addresses).min(LONGEST_ADDRESS);
    }
    widths
}

fn draw_table(frame: &mut Frame, area: Rect, page: &mut Page) {
    let columns = page.listing().columns;
    let count = page.rows().len();
    let widths = widths(columns, area.width);
    page.visible_rows = usize::from(area.height).saturating_sub(1);
    page.visible_columns = widths.len();
    page.scroll = page.scroll.min(count.saturating_sub(page.visible_rows));

    let align = |column: &Column, text: String| match column.unit {
        Unit::Text => Line::from(text),
        _ => Line::from(text).right_aligned(),
    };
    let titles = columns[..widths.len()]
        .iter()
        .enumerate()
        .map(|(index, column)| {
            let arrow = match (index == page.order, page.descending) {
                (true, true) => "▼",
                (true, false) => "▲",
                (false, _) => "",
            };
            align(column, format!("{}{arrow}", column.title))
        });
    let header = Row::new(titles).style(Style::new().reversed());
    let (scroll, visible_rows) = (page.scroll, page.visible_rows);
    let rows = (page.rows().iter())
        .skip(scroll)
        .take(visible_rows)
        .map(|row| {
            Row::new(columns.iter().zip(&widths).map(|(column, width)| {
                let value = row.pointer(column.pointer).unwrap_or(&Value::Null);
                align(column, column.unit.cell(value, (*width).into()))
            }))
        });
    frame.render_widget(
        Table::new(rows, widths.iter().copied()).header(header),
        area,
    );
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use ratatui::termion::event::Key;
    use serde_json::json;

    use super::super::{Sample, roles};
    use super::*;
    use crate::trends::Snapshot;

    fn dashboard() -> Dashboard {
        let status = json!({ "role": "gateway" });
        let flow = |n| json!({ "client": format!("flow-{n}"), "down": { "rate_bps": n } });
        let mut dashboard = Dashboard::default();
        let answers = vec![Sample {
            path: "gateway.sock".into(),
            view: roles::view(&status).unwrap(),
            snapshot: Snapshot {
                time: std::time::Instant::now(),
                rows: (0..100).map(flow).collect(),
                status,
            },
            more_rows: vec![vec![json!({ "name": "laptop" })]],
        }];
        dashboard.update(Ok(crate::inspect::Replies {
            answers,
            failure: None,
        }));
        dashboard
    }

    fn show(dashboard: &mut Dashboard, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| draw(frame, dashboard, true)).unwrap();
        terminal.backend().to_string()
    }

    #[test]
    fn rows_sort_as_numbers_and_scrolling_stops_at_the_last() {
        let mut dashboard = dashboard();
        let screen = show(&mut dashboard, 80, 24);
        assert!(
            screen.contains("flow-99 ") && !screen.contains("flow-9 "),
            "{screen}"
        );
        dashboard.press(Key::End);
        dashboard.press(Key::PageDown);
        let screen = show(&mut dashboard, 80, 24);
        assert!(
            screen.contains("flow-0 ") && screen.contains("90-100 of 100"),
            "{screen}"
        );
    }

    #[test]
    fn keys_work_at_any_size() {
        let mut dashboard = dashboard();
        for (width, height) in [(1, 0), (1, 1), (20, 5), (500, 100), (40, 13)] {
            for key in [
                Key::Left,
                Key::PageDown,
                Key::Right,
                Key::Char('\t'),
                Key::Char('d'),
            ] {
                dashboard.press(key);
                show(&mut dashboard, width, height);
            }
        }
        assert!(show(&mut dashboard, 80, 24).contains("laptop"));
        dashboard.press(Key::Char('d'));
        assert!(show(&mut dashboard, 80, 24).contains("of 100"));
    }
}
