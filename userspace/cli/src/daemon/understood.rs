//! `--check --print`: a daemon's settings as it has understood them, as a config file.
//!
//! Every flag has a key of its name. So this goes by the command line's own description, and a new
//! option needs no code here.

use std::any::TypeId;
use std::path::PathBuf;

use anyhow::Context;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};
use fairlag_core::Rate;
use fairlag_gateway::{Capacity, Mac, Prefix};
use toml::{Table, Value};

use crate::config::{self, TOP_LEVEL};
use crate::output;
use crate::values::Time;

/// The flags that have no key.
const NOT_SETTINGS: [&str; 5] = ["config", "check", "print", "verbose", "help"];

/// The keys that have no flag and hold a list of values, or of tables.
const LISTS: [&str; 1] = ["local"];
const TABLE_LISTS: [&str; 4] = ["rule", "device", "group", "match"];

/// Prints the settings of the daemon that this process was started as.
pub(super) fn print() -> anyhow::Result<()> {
    let matches = crate::command_line().try_get_matches()?;
    let (role, flags) = matches.subcommand().context("no role was named")?;
    let mut command = crate::command_line()
        .find_subcommand(role)
        .cloned()
        .unwrap_or_default();
    command.build();
    let file = config::read_plain(flags.get_one::<PathBuf>("config").map(PathBuf::as_path))?;
    let sheet = Sheet {
        command: &command,
        flags,
    };
    for line in sheet.lines(role, file) {
        output::line(&line)?;
    }
    Ok(())
}

struct Sheet<'a> {
    command: &'a Command,
    flags: &'a ArgMatches,
}

/// The key of a flag. `--no-mark` is written `mark = false`.
fn key_of(arg: &Arg) -> Option<&str> {
    let long = arg.get_long().filter(|it| !NOT_SETTINGS.contains(it))?;
    Some(long.strip_prefix("no-").unwrap_or(long))
}

fn is_negated(arg: &Arg) -> bool {
    arg.get_long().is_some_and(|it| it.starts_with("no-"))
}

fn is_of<T: 'static>(arg: &Arg) -> bool {
    arg.get_value_parser().type_id() == TypeId::of::<T>()
}

fn takes_list(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::Append)
}

impl Sheet<'_> {
    fn arg(&self, key: &str) -> Option<&Arg> {
        (self.command.get_arguments()).find(|arg| key_of(arg) == Some(key))
    }

    fn is_given(&self, arg: &Arg) -> bool {
        self.flags.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine)
    }

    /// Whether a flag wins over this key: its own, or one that rules it out.
    fn is_overridden(&self, arg: &Arg) -> bool {
        let rules_out = |a: &Arg, b: &Arg| self.command.get_arg_conflicts_with(a).contains(&b);
        let mut given = self.command.get_arguments().filter(|it| self.is_given(it));
        given.any(|flag| flag == arg || rules_out(flag, arg) || rules_out(arg, flag))
    }

    fn lines(&self, role: &str, mut file: Table) -> Vec<String> {
        let mut section = match file.remove(role) {
            Some(Value::Table(section)) => section,
            _ => Table::new(),
        };
        // UCI also has the flag's own name for it.
        if let Some(Value::String(text)) = section.remove("no-mark") {
            section.extend(is_true(&text).then(|| ("mark".into(), false.into())));
        }
        let args = self.command.get_arguments().filter(|it| !it.is_hide_set());
        let (shared, own): (Vec<_>, Vec<_>) = (args.filter_map(|arg| Some((key_of(arg)?, arg))))
            .partition(|(key, _)| TOP_LEVEL.contains(key));
        let mut lines = vec![format!("version = {}", config::VERSION)];
        lines.extend(
            (shared.into_iter()).map(|(key, arg)| self.setting(key, arg, file.remove(key))),
        );
        lines.extend([String::new(), format!("[{role}]")]);
        lines.extend(
            (own.into_iter()).map(|(key, arg)| self.setting(key, arg, section.remove(key))),
        );
        for key in LISTS {
            let list = section.remove(key).map(|it| Value::Array(items(it)));
            lines.extend(list.map(|list| format!("{key} = {}", self.plain(key, list))));
        }
        // A proxy's only match may have a name, for which there is no flag.
        lines.extend(section.remove("name").map(|name| format!("name = {name}")));
        for key in TABLE_LISTS {
            let tables = section.remove(key).map(items);
            if tables.as_ref().is_some_and(Vec::is_empty) {
                lines.push(format!("{key} = []"));
            }
            for table in tables.iter().flatten().filter_map(Value::as_table) {
                lines.extend([String::new(), format!("[[{role}.{key}]]")]);
                let is_label = |own: &str| key == "rule" && own == "name";
                let has_flag =
                    |own: &str| key == "match" && self.arg(own).is_some_and(|it| self.is_given(it));
                let in_force = table
                    .iter()
                    .filter(|(own, _)| !is_label(own) && !has_flag(own));
                lines.extend(
                    in_force
                        .map(|(key, value)| format!("{key} = {}", self.plain(key, value.clone()))),
                );
            }
        }
        lines
    }

    /// The line of one option: the flag's value, or else the file's, or else what holds without it.
    fn setting(&self, key: &str, arg: &Arg, in_file: Option<Value>) -> String {
        if self.is_given(arg) {
            let value = self.plain(key, self.flag_value(arg));
            return format!("{key} = {value}  # from the command line");
        }
        match in_file.filter(|_| !self.is_overridden(arg)) {
            Some(value) => format!("{key} = {}", self.plain(key, value)),
            None => format!("# {key} is not set: {}", default_of(arg)),
        }
    }

    fn flag_value(&self, arg: &Arg) -> Value {
        let words = self
            .flags
            .get_raw(arg.get_id().as_str())
            .into_iter()
            .flatten();
        let mut values = Vec::from_iter(words.map(|word| {
            let word = word.to_string_lossy();
            let is_text = is_of::<String>(arg) || is_of::<PathBuf>(arg) || takes_list(arg);
            match (word.parse(), word.parse()) {
                _ if is_of::<bool>(arg) => Value::Boolean((word == "true") != is_negated(arg)),
                (Ok(number), _) if !is_text => Value::Integer(number),
                (_, Ok(number)) if is_of::<f64>(arg) => Value::Float(number),
                _ => Value::String(word.into()),
            }
        }));
        match values.len() {
            1 => values.remove(0),
            _ => Value::Array(values),
        }
    }

    /// A value in the one spelling that cannot be misread.
    fn plain(&self, key: &str, value: Value) -> Value {
        let arg = self.arg(key);
        let respell = |value: Value| match &value {
            Value::String(text) if arg.is_some_and(is_of::<bool>) => Value::Boolean(is_true(text)),
            Value::String(text) => respell(key, arg, text).map_or(value, Value::String),
            _ => value,
        };
        match value.is_array() || arg.is_some_and(takes_list) {
            true => Value::Array(items(value).into_iter().map(respell).collect()),
            false => respell(value),
        }
    }
}

/// UCI has only text.
fn is_true(text: &str) -> bool {
    ["1", "true", "on", "yes", "enabled"].contains(&text)
}

fn items(value: Value) -> Vec<Value> {
    match value {
        Value::Array(items) => items,
        one => vec![one],
    }
}

/// What the help says of an option's default.
fn default_of(arg: &Arg) -> String {
    let help = arg.get_help().map(ToString::to_string).unwrap_or_default();
    let stated = help
        .rsplit_once("[default: ")
        .map(|(_, rest)| rest.trim_end_matches(']'));
    let implied = match is_of::<bool>(arg) {
        true => is_negated(arg).to_string(),
        false => "none".to_owned(),
    };
    stated.map_or(implied, str::to_owned)
}

fn respell(key: &str, arg: Option<&Arg>, text: &str) -> Option<String> {
    let is_rate = key.starts_with("cap-") || key.starts_with("guarantee-");
    if is_rate || arg.is_some_and(is_of::<Capacity>) {
        let bound = |it: &str| it.parse().map_or_else(|_| it.trim().to_lowercase(), exact);
        Some(Vec::from_iter(text.split("..").map(bound)).join(".."))
    } else if arg.is_some_and(is_of::<Time>) {
        Some(humantime::format_duration(text.parse::<Time>().ok()?.0).to_string())
    } else if ["address", "local"].contains(&key) || arg.is_some_and(is_of::<Prefix>) {
        Some(text.parse::<Prefix>().ok()?.0.to_string())
    } else if key == "mac" {
        Some(text.parse::<Mac>().ok()?.to_string())
    } else {
        None
    }
}

fn exact(rate: Rate) -> String {
    match rate.bits() {
        bits if bits % 1_000_000 == 0 => format!("{}mbit", bits / 1_000_000),
        bits if bits % 1000 == 0 => format!("{}kbit", bits / 1000),
        bits => format!("{bits}bit"),
    }
}
