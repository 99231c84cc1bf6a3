//! Warns of a rate that the user gave and that the link does not have.

use fairlag_common::gateway::Direction;
use fairlag_gateway::Controller;
use tracing::warn;

use super::settings::Options;
use crate::output::printable;

const WORDS: [(Direction, &str); 2] = [(Direction::Down, "down"), (Direction::Up, "up")];

/// Each rate that is too high, as the user gave it, with its warning. `lines` are the lines' names.
pub(super) fn current(
    controller: &Controller,
    lines: &[String],
    options: &Options,
) -> Vec<(String, String)> {
    let mut warnings = Vec::new();
    for (line, links) in (0..).map_while(|line| Some((line, controller.line(line)?))) {
        let own =
            (options.wan.iter()).find(|it| Some(&it.name) == lines.get(line) && it.rates.is_some());
        for (direction, word) in WORDS {
            let Some(full_at) = links[direction as usize].full_at else {
                continue;
            };
            let rate = match own {
                Some(wan) => printable(&format!("the {word}link's rate in --wan {}", wan.name)),
                None => format!("--{word}"),
            };
            let warning = format!(
                "{rate} is too high, because a queue stood while the link carried only {full_at}: \
                 give the link's true rate, or auto"
            );
            warnings.push((rate, warning));
        }
    }
    warnings
}

/// The rates whose warning is in the log.
#[derive(Default)]
pub(super) struct RateWarnings(Vec<String>);

impl RateWarnings {
    pub(super) fn log_new(&mut self, current: Vec<(String, String)>) {
        for (_, warning) in current.iter().filter(|it| !self.0.contains(&it.0)) {
            warn!("{warning}");
        }
        self.0 = current.into_iter().map(|(rate, _)| rate).collect();
    }
}
