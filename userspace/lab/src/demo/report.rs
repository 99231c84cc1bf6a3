//! The report: one HTML page that loads nothing and runs no script. All of its words are the
//! lab's own; none come from a user or the network.

use std::fmt::Write;

use anyhow::Result;

use super::{Comparison, Row};

/// The page for some comparisons.
pub fn html(comparisons: &[Comparison]) -> Result<String> {
    let mut body = String::new();
    for Comparison {
        title,
        story,
        runs: [without, with],
        rows,
        plots,
        ..
    } in comparisons
    {
        writeln!(body, "<section><h2>{title}</h2><p>{story}</p>")?;
        writeln!(body, "<table><tr><td><th>{without}<th>{with}")?;
        for Row {
            label,
            values: [without, with],
        } in rows
        {
            writeln!(body, "<tr><th scope=row>{label}<td>{without}<td>{with}")?;
        }
        writeln!(body, "</table>")?;
        for plot in plots {
            writeln!(body, "<figure>\n{}</figure>", plot.svg()?)?;
        }
        writeln!(body, "</section>")?;
    }
    let page = include_str!("report.html").replace("{version}", env!("CARGO_PKG_VERSION"));
    Ok(page.replace("{body}", &body))
}
