//! `fairlag doctor`: says what would keep fairlag from working here, each with its fix. It loads
//! the kernel programs to have them verified, but attaches and sets nothing.

mod host;
mod network;
mod ports;

use anyhow::{Context, bail};
use fairlag_net::survey;
use serde::Serialize;
use serde_json::json;

use self::host::Host;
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

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Level {
    Ok,
    /// fairlag runs, but may do its job badly.
    Warning,
    /// The gateway would not start.
    Failure,
}

#[derive(Serialize)]
struct Finding {
    level: Level,
    topic: &'static str,
    finding: String,
    fix: Option<String>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn ok(&mut self, topic: &'static str, finding: &str) {
        self.add(Level::Ok, topic, finding, None);
    }

    fn warn(&mut self, topic: &'static str, finding: &str, fix: &str) {
        self.add(Level::Warning, topic, finding, Some(fix));
    }

    fn fail(&mut self, topic: &'static str, finding: &str, fix: &str) {
        self.add(Level::Failure, topic, finding, Some(fix));
    }

    fn add(&mut self, level: Level, topic: &'static str, finding: &str, fix: Option<&str>) {
        self.0.push(Finding {
            level,
            topic,
            finding: finding.to_owned(),
            fix: fix.map(str::to_owned),
        });
    }
}

pub(crate) fn run(args: &DoctorArgs) -> anyhow::Result<()> {
    let (host, mut findings) = (Host::look(), Findings::default());
    let links = survey::links().context("cannot list the interfaces")?;
    let main_name = |name: &String| {
        let link = links.iter().find(|link| link.other_names.contains(name));
        link.map_or(name, |link| &link.name).clone()
    };
    let lan = Vec::from_iter(args.lan.iter().map(main_name));
    let ports = ports::plan(&links, &lan, &host);
    host.check(&mut findings);
    network::check(&ports, &lan, &host, &mut findings);

    if args.json {
        output::json(&json!({ "interfaces": ports, "findings": findings.0 }))?;
    } else {
        print(&ports, &findings)?;
    }
    if let Some(failure) = findings.0.iter().find(|it| it.level == Level::Failure) {
        bail!("the gateway would not start here: {}", failure.finding);
    }
    Ok(())
}

fn print(ports: &[ports::Port], findings: &Findings) -> anyhow::Result<()> {
    let mut table = Table::default();
    table.row(&[&"INTERFACE", &"KIND", &"SIDE", &"PROXY IO", &"GATEWAY HOOK"]);
    for port in ports {
        let note = port.note.map(|note| format!(" ({note})"));
        let hook = format!("{}{}", port.hook, note.unwrap_or_default());
        table.row(&[
            &port.name,
            &or_dash(port.kind),
            &or_dash(port.side),
            &port.io,
            &hook,
        ]);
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
