//! OpenWrt's form of the config file, which the gateway reads itself so that a reload applies it.
//!
//! It is the TOML file in another syntax, so a new key needs no code here. The section `gateway`
//! has the keys of `[gateway]` and those that stand before it. A section of any other type is one
//! more `[[gateway.TYPE]]`.

mod sqm;
mod syntax;
mod tree;

use std::path::Path;
use std::process::Command;

use anyhow::{Context, anyhow, ensure};
use serde::de::DeserializeOwned;

pub(crate) use self::sqm::{ImportSqmArgs, import_sqm};
pub(crate) use self::syntax::is_uci;
use self::syntax::{Section, Setting, boolean};
use self::tree::{Node, Table, Value};
use crate::config::{Config, TOP_LEVEL};
use crate::text;

const GATEWAY: &str = "gateway";

/// Where UCI keeps its files, and the changes to them that wait for a commit.
const COMMITTED: &str = "/etc/config";
const STAGED: &str = "/tmp/.uci";

/// The service script reads these, and the next names a TOML file that the others are laid over.
const FOR_THE_SERVICE: [&str; 2] = ["enabled", "verbose"];
const BASE_FILE: &str = "config";

/// As is usual in UCI, one value of these may hold several words.
const WORD_LISTS: [&str; 4] = ["lan", "wan", "local", "port"];

/// These stand for flags, which can turn on what the TOML file has off, but not the reverse.
const SWITCHES: [&str; 4] = ["atm", "ptm", "wash", "tune_wifi"];

fn sections(path: &Path, text: &str) -> anyhow::Result<Vec<Section>> {
    syntax::parse(text).map_err(|(line, error)| anyhow!("{}, line {line}: {error}", path.display()))
}

/// Reads `text`, which is the UCI file at `path`.
pub(crate) fn load<T: DeserializeOwned>(path: &Path, text: &str) -> anyhow::Result<T> {
    match with_staged_changes(path)? {
        Some((command, text)) => convert(Path::new(&command), &text),
        None => convert(path, text),
    }
}

/// If `uci set` has changed the file without a commit, the command that shows it so, and its
/// output. OpenWrt's services all see such changes, and scripts rely on that to spare the flash.
fn with_staged_changes(path: &Path) -> anyhow::Result<Option<(String, String)>> {
    let is_staged = |name: &&Path| {
        Path::new(STAGED)
            .join(name)
            .metadata()
            .is_ok_and(|it| it.len() > 0)
    };
    let Some(name) = path.strip_prefix(COMMITTED).ok().filter(is_staged) else {
        return Ok(None);
    };
    let command = format!("`uci export {}`", name.display());
    let output = Command::new("/sbin/uci").arg("export").arg(name).output();
    let output = output.with_context(|| format!("cannot run {command}"))?;
    let [text, complaint] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    ensure!(output.status.success(), "{command}: {}", complaint.trim());
    Ok(Some((command, text.into_owned())))
}

fn convert<T: DeserializeOwned>(path: &Path, text: &str) -> anyhow::Result<T> {
    let is_main = |it: &Section| it.kind == GATEWAY || it.name.as_deref() == Some(GATEWAY);
    let (main, others): (Vec<_>, Vec<_>) = sections(path, text)?.into_iter().partition(is_main);
    // If there are several, the one of this name counts.
    let main = (main.into_iter()).min_by_key(|it| it.name.as_deref() != Some(GATEWAY));
    let mut root = match main.as_ref().and_then(|it| it.get(BASE_FILE)) {
        Some(base) => read_toml(Path::new(base))?,
        None => Table::default(),
    };
    let mut gateway = root.take(GATEWAY).map(into_table).unwrap_or_default();
    gateway.lenient = true;
    if let Some(main) = main {
        lay_over(&mut root, &mut gateway, main);
    }
    // Backwards, since each goes in front. The TOML file's come last.
    for section in others.into_iter().rev() {
        if section.get("enabled").and_then(boolean) != Some(false) {
            prepend(&mut gateway, section);
        }
    }
    root.set(GATEWAY, table_node(gateway, None));
    T::deserialize(table_node(root, None)).map_err(|error| anyhow!("{}, {error}", path.display()))
}

fn read_toml(path: &Path) -> anyhow::Result<Table> {
    let text = text::read(path)?;
    // By itself first, for errors that name its own lines.
    Config::from_toml(path, &text)?;
    let mut table = into_table(toml::from_str::<toml::Value>(&text)?.into());
    table
        .entries
        .retain(|(key, _)| key == GATEWAY || TOP_LEVEL.contains(&key.as_str()));
    Ok(table)
}

fn into_table(node: Node) -> Table {
    match node.value {
        Value::Table(table) => table,
        _ => Table::default(),
    }
}

fn table_node(table: Table, line: Option<usize>) -> Node {
    let value = Value::Table(table);
    Node { line, value }
}

/// Puts the options of the section `gateway` in the places of the TOML file's.
fn lay_over(root: &mut Table, gateway: &mut Table, main: Section) {
    let switch = |key| main.get(key).and_then(boolean) == Some(true);
    let off = Vec::from_iter(SWITCHES.into_iter().filter(|key| !switch(key)));
    if switch("atm") || switch("ptm") {
        gateway.take("atm");
        gateway.take("ptm");
    }
    for setting in main.options {
        let key = setting.key.as_str();
        if key == BASE_FILE || FOR_THE_SERVICE.contains(&key) || off.contains(&key) {
            continue;
        }
        let (key, node) = entry(setting);
        match TOP_LEVEL.contains(&key.as_str()) {
            true => root.set(&key, node),
            false => gateway.set(&key, node),
        }
    }
}

/// Puts a section at the head of the gateway's list of its type.
fn prepend(gateway: &mut Table, section: Section) {
    let (key, line) = (section.kind.replace('_', "-"), Some(section.line));
    let options = section.options.into_iter().filter(|it| it.key != "enabled");
    let table = Table {
        entries: options.map(entry).collect(),
        name: section.name,
        lenient: false,
    };
    let mut items = gateway.take(&key).map(Node::into_items).unwrap_or_default();
    items.insert(0, table_node(table, line));
    let value = Value::List(items);
    gateway.set(&key, Node { line, value });
}

fn entry(setting: Setting) -> (String, Node) {
    let line = Some(setting.line);
    let node = |text: &str| Node {
        line,
        value: Value::Text(text.to_owned()),
    };
    let values = setting.values.iter();
    let items: Vec<_> = match WORD_LISTS.contains(&setting.key.as_str()) {
        true => values
            .flat_map(|it| it.split_whitespace())
            .map(node)
            .collect(),
        false => values.map(|it| node(it)).collect(),
    };
    let node = match <[_; 1]>::try_from(items) {
        Ok([only]) => only,
        Err(items) => Node {
            line,
            value: Value::List(items),
        },
    };
    (setting.key.replace('_', "-"), node)
}
