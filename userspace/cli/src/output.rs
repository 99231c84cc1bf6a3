//! Tables and JSON on standard output. Text from users or the network cannot drive the terminal.

use std::fmt;
use std::io::{self, Write};

use serde::Serialize;
use tabwriter::TabWriter;

/// Standard output was closed or is full.
#[derive(Debug)]
pub(crate) struct OutputError(io::Error);

impl fmt::Display for OutputError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot write the output: {}", self.0)
    }
}

impl std::error::Error for OutputError {}

pub(crate) fn is_closed_pipe(error: &OutputError) -> bool {
    error.0.kind() == io::ErrorKind::BrokenPipe
}

/// Escapes control characters.
pub(crate) fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Prints one line of text.
pub(crate) fn line(text: &str) -> Result<(), OutputError> {
    writeln!(io::stdout(), "{}", printable(text)).map_err(OutputError)
}

/// Prints text of our own making, as it is.
#[cfg(feature = "manuals")]
pub(crate) fn verbatim(text: &[u8]) -> Result<(), OutputError> {
    io::stdout().write_all(text).map_err(OutputError)
}

/// Prints one JSON document.
pub(crate) fn json(value: &impl Serialize) -> Result<(), OutputError> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    serde_json::to_writer_pretty(&mut out, value)
        .map_err(io::Error::from)
        .and_then(|()| writeln!(out))
        .and_then(|()| out.flush())
        .map_err(OutputError)
}

/// Rows of cells, printed in aligned columns.
#[derive(Default)]
pub(crate) struct Table(String);

impl Table {
    pub(crate) fn row(&mut self, cells: &[&dyn fmt::Display]) {
        let cells: Vec<String> = cells
            .iter()
            .map(|cell| printable(&cell.to_string()))
            .collect();
        self.0 += &cells.join("\t");
        self.0.push('\n');
    }

    pub(crate) fn print(&self) -> Result<(), OutputError> {
        let mut out = TabWriter::new(io::BufWriter::new(io::stdout().lock()));
        out.write_all(self.0.as_bytes())
            .and_then(|()| out.flush())
            .map_err(OutputError)
    }
}

/// A value for a table cell, or a dash where there is none.
pub(crate) fn or_dash(value: Option<impl fmt::Display>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

/// Milliseconds for a table cell.
pub(crate) fn millis(value: f64) -> String {
    format!("{value:.1} ms")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escape_sequences_and_line_breaks_stay_text() {
        assert_eq!(printable("é\x1b[2J\n\t"), "é\\u{1b}[2J\\n\\t");
    }
}
