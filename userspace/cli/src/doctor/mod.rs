//! `fairlag doctor`: says what would keep fairlag from working here, each with its fix. It loads
//! the kernel programs to have them verified, but attaches and sets nothing.

mod findings;
mod kernel;
mod network;
mod ports;

use anyhow::{Context, bail};
use fairlag_net::survey;
use serde_json::json;

use self::findings::{Findings, Level};
use self::kernel::Kernel;
#[cfg(has_gateway)]
pub(crate) use self::kernel::interpreted;
use crate::output::{self, Table, or_dash};

#[derive(clap::Args)]
pub(crate) struct DoctorArgs {
    /// The interfaces that face the home [default: a guess]
    #[arg(long, value_name = "IFACE", num_args = 1..)]
    lan: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &DoctorArgs) -> anyhow::Result<()> {
    let kernel = Kernel::detect();
    let mut findings = Findings::default();
    let links = survey::links().context("cannot list the interfaces")?;
    let main_name = |name: &String| {
        let link = links.iter().find(|link| link.other_names.contains(name));
        link.map_or(name, |link| &link.name).clone()
    };
    let lan = Vec::from_iter(args.lan.iter().map(main_name));
    let ports = ports::plan(&links, &lan, &kernel);
    kernel.check(&mut findings);
    if cfg!(has_gateway) {
        network::check(&ports, &lan, &kernel, &mut findings);
    }

    if args.json {
        output::json(&json!({ "interfaces": ports, "findings": findings.0 }))?;
    } else {
        print(&ports, &findings)?;
    }
    if let Some(failure) = findings.0.iter().find(|it| it.level == Level::Failure) {
        let subject = if cfg!(has_gateway) {
            "the gateway"
        } else {
            "fairlag"
        };
        bail!("{subject} would not start here: {}", failure.finding);
    }
    Ok(())
}

fn print(ports: &[ports::Port], findings: &Findings) -> anyhow::Result<()> {
    let mut table = Table::default();
    add_row(
        &mut table,
        ["INTERFACE", "KIND", "SIDE", "PROXY IO", "GATEWAY HOOK"],
    );
    for port in ports {
        let note = port.note.map(|note| format!(" ({note})"));
        let hook = format!("{}{}", port.hook, note.unwrap_or_default());
        let kind = or_dash(port.kind);
        let side = or_dash(port.side);
        add_row(&mut table, [port.name, &kind, &side, port.io, &hook]);
    }
    table.row(&[]);
    table.print()?;
    for it in &findings.0 {
        let level = match it.level {
            Level::Ok => "ok",
            Level::Warning => "WARN",
            Level::Failure => "FAIL",
        };
        output::line(&format!("{level:4}  {}: {}", it.topic, it.finding))?;
        if let Some(fix) = &it.fix {
            output::line(&format!("      fix: {fix}"))?;
        }
    }
    Ok(())
}

/// Adds an interface's row, without the columns of roles that this build lacks.
fn add_row(table: &mut Table, [name, kind, side, io, hook]: [&str; 5]) {
    match (cfg!(has_gateway), cfg!(any(has_proxy, has_relay))) {
        (true, true) => table.row(&[&name, &kind, &side, &io, &hook]),
        (true, false) => table.row(&[&name, &kind, &side, &hook]),
        (false, _) => table.row(&[&name, &kind, &io]),
    }
}
