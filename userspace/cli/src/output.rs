//! Tables and JSON on standard output. Text from users or the network cannot drive the terminal.

use std::fmt;
use std::io::{self, Write};

use serde::Serialize;
use tabwriter::TabWriter;

/// A message quotes this many characters of a key or a value: enough for any IPv6 prefix.
pub(crate) const LONGEST_QUOTE: usize = 60;

/// Our own errors are shorter, so one that is longer repeats a long flag, name or path.
const LONGEST_ERROR: usize = 1000;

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

/// Whether a character drives a terminal, reorders or breaks a line, or hides in it. The two
/// joiners, U+200C and U+200D, are allowed, since Persian and emoji are spelled with them.
fn is_deceptive(c: char) -> bool {
    let sets_direction = matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let breaks_line = matches!(c, '\u{2028}' | '\u{2029}');
    let is_invisible = matches!(
        c,
        '\u{ad}' | '\u{180e}' | '\u{200b}' | '\u{2060}'..='\u{2065}' | '\u{206a}'..='\u{206f}' | '\u{feff}' | '\u{fff9}'..='\u{fffb}' | '\u{e0000}'..='\u{e007f}'
    );
    c.is_control() || sets_direction || breaks_line || is_invisible
}

/// Escapes control characters, and the others that would make text read as something else.
pub(crate) fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if is_deceptive(c) {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Fits text into `width` characters. It cuts out the middle, since both ends of an address or a
/// message matter.
pub(crate) fn shorten(text: &str, width: usize) -> String {
    let length = text.chars().count();
    if length <= width {
        return text.to_owned();
    }
    let head = text.chars().take(width.saturating_sub(1) / 2);
    let tail = text.chars().skip(length - width / 2);
    head.chain(['…']).chain(tail).collect()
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

/// Prints an error and its causes as one line on standard error.
pub(crate) fn print_error(error: &anyhow::Error) {
    let message = shorten(&printable(&format!("{error:#}")), LONGEST_ERROR);
    let line = format!("fairlag: {message}\n");
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Escapes the deceptive characters that JSON allows in a string. It is given whole characters.
struct JsonEscaper<W>(W);

impl<W: Write> Write for JsonEscaper<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for c in String::from_utf8_lossy(bytes).chars() {
            // Below the space, only the line breaks of the layout get here.
            if c >= ' ' && is_deceptive(c) {
                for unit in c.encode_utf16(&mut [0; 2]) {
                    write!(self.0, "\\u{unit:04x}")?;
                }
            } else {
                self.0.write_all(c.encode_utf8(&mut [0; 4]).as_bytes())?;
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Prints one JSON document.
pub(crate) fn json(value: &impl Serialize) -> Result<(), OutputError> {
    let mut out = JsonEscaper(io::BufWriter::new(io::stdout().lock()));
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
        self.row_of(cells.iter().map(ToString::to_string));
    }

    pub(crate) fn row_of(&mut self, cells: impl Iterator<Item = String>) {
        let cells = Vec::from_iter(cells.map(|cell| printable(&cell)));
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

/// A number in at most five characters and a sign, with k, M or G.
pub(crate) fn short(value: f64) -> String {
    let mut multiples = [(1e12, 'T'), (1e9, 'G'), (1e6, 'M'), (1e3, 'k')].into_iter();
    match multiples.find(|(size, _)| value.abs() >= size * 0.9995) {
        Some((size, letter)) if value.abs() / size < 99.95 => {
            format!("{:.1}{letter}", value / size)
        }
        Some((size, letter)) => format!("{:.0}{letter}", value / size),
        None => format!("{value:.0}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escape_sequences_and_line_breaks_stay_text() {
        assert_eq!(printable("é\x1b[2J\n\t"), "é\\u{1b}[2J\\n\\t");
    }

    #[test]
    fn json_escapes_every_control_character_and_still_reads_the_same() {
        let name = "é\u{9b}2J\x7f\x1b";
        let mut out = JsonEscaper(Vec::new());
        serde_json::to_writer(&mut out, name).unwrap();
        assert_eq!(out.0, r#""é\u009b2J\u007f\u001b""#.as_bytes());
        assert_eq!(serde_json::from_slice::<String>(&out.0).unwrap(), name);
    }

    #[test]
    fn characters_that_reorder_or_hide_text_are_shown_and_other_scripts_stay() {
        for c in "\u{202e}\u{2067}\u{200f}\u{61c}\u{2028}\u{200b}\u{e0041}".chars() {
            let name = c.to_string();
            assert_eq!(printable(&name), c.escape_unicode().to_string());
            let mut out = JsonEscaper(Vec::new());
            serde_json::to_writer(&mut out, &name).unwrap();
            assert!(out.0.is_ascii());
            assert_eq!(serde_json::from_slice::<String>(&out.0).unwrap(), name);
        }
        let names = "東京 שלום می\u{200c}رود e\u{301}";
        assert_eq!(printable(names), names);
    }
}
