//! Contenders measured several times over, and each figure's median, spread and ratio.

use std::fmt::{self, Display};
use std::io::{self, Write};

use anyhow::Result;
use fairlag_test_support::Samples;
use tabwriter::TabWriter;

/// A column of a table: its title, its figure, and the decimals to show.
pub(crate) type Column<F> = (&'static str, fn(&F) -> f64, usize);

/// The figures `F` of each run of each contender `C`.
pub(crate) struct Runs<C, F>(Vec<(C, Vec<F>)>);

impl<C: Copy + PartialEq + Display, F> Runs<C, F> {
    /// The contenders take turns, so that a slow spell of the machine falls on them all.
    pub(crate) fn measure(
        contenders: impl IntoIterator<Item = C>,
        repeats: usize,
        mut run: impl FnMut(C) -> Result<F>,
    ) -> Result<Self> {
        let mut runs: Vec<_> = contenders.into_iter().map(|it| (it, Vec::new())).collect();
        for _ in 0..repeats {
            for (contender, figures) in &mut runs {
                figures.push(run(*contender)?);
            }
        }
        Ok(Self(runs))
    }

    pub(crate) fn contenders(&self) -> impl Iterator<Item = C> {
        self.0.iter().map(|(contender, _)| *contender)
    }

    /// One figure over a contender's runs. It is NaN throughout for one that did not run.
    pub(crate) fn spread(&self, contender: C, figure: impl Fn(&F) -> f64) -> Spread {
        let own = self.0.iter().filter(|(it, _)| *it == contender);
        own.flat_map(|(_, runs)| runs).map(figure).collect()
    }

    /// The median of a figure for `contender`, over that for `peer`.
    pub(crate) fn ratio(&self, contender: C, peer: C, figure: impl Fn(&F) -> f64) -> f64 {
        self.spread(contender, &figure).median / self.spread(peer, &figure).median
    }

    /// Prints a row for each contender.
    pub(crate) fn print(&self, columns: &[Column<F>]) -> Result<()> {
        let mut table = TabWriter::new(io::stdout());
        for (title, ..) in columns {
            write!(table, "\t{title}")?;
        }
        for contender in self.contenders() {
            write!(table, "\n  {contender}")?;
            for (_, figure, decimals) in columns {
                write!(table, "\t{:.decimals$}", self.spread(contender, figure))?;
            }
        }
        writeln!(table)?;
        Ok(table.flush()?)
    }
}

/// A figure over several runs. `{:.1}` shows it as `12.3 (11.9 to 13.0)`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Spread {
    pub(crate) median: f64,
    pub(crate) least: f64,
    pub(crate) most: f64,
}

impl FromIterator<f64> for Spread {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let samples = Samples::from_iter(values);
        let [least, median, most] = [0.0, 50.0, 100.0].map(|it| samples.percentile(it));
        Self {
            median,
            least,
            most,
        }
    }
}

impl Display for Spread {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let decimals = formatter.precision().unwrap_or(1);
        let [median, least, most] =
            [self.median, self.least, self.most].map(|it| format!("{it:.decimals$}"));
        match self.median.is_nan() {
            true => formatter.write_str("-"),
            false if least == most => formatter.write_str(&median),
            false => write!(formatter, "{median} ({least} to {most})"),
        }
    }
}
