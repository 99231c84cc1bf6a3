//! The TOML config file: one format with a section for each role. Errors name the line.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, anyhow, bail};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use crate::daemon::{Group, MetricsAddress};
use crate::udp::Time;

/// The keys that stand before the first section.
const TOP_LEVEL: [&str; 5] = ["version", "control", "control-group", "metrics", "drain"];

/// The only version of the format so far. A file that names none has this one.
const VERSION: u32 = 1;

/// Far above any real file; it stops `--config /dev/zero`.
const MAX_BYTES: u64 = 16 << 20;

/// A whole config file.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Config {
    #[serde(rename = "version", deserialize_with = "known_version")]
    _version: (),
    pub(crate) control: Option<PathBuf>,
    pub(crate) control_group: Option<Parsed<Group>>,
    pub(crate) metrics: Option<Parsed<MetricsAddress>>,
    pub(crate) drain: Option<Parsed<Time>>,
    pub(crate) gateway: crate::gateway::GatewaySection,
    pub(crate) server_proxy: crate::proxy::ServerOptions,
    pub(crate) player_proxy: crate::proxy::PlayerOptions,
    pub(crate) relay: crate::relay::RelayOptions,
}

fn known_version<'de, D: Deserializer<'de>>(deserializer: D) -> Result<(), D::Error> {
    match u32::deserialize(deserializer)? {
        VERSION => Ok(()),
        other => Err(D::Error::custom(format!(
            "this fairlag reads version {VERSION} of the format, not {other}: upgrade it"
        ))),
    }
}

impl Config {
    /// Reads the file, or gives the defaults when there is none.
    pub(crate) fn load(path: Option<&Path>) -> anyhow::Result<Self> {
        let Some(path) = path else {
            return Ok(Self::default());
        };
        let text = read_text(path)?;
        toml::from_str(&text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start));
            let line = before.unwrap_or_default().matches('\n').count() + 1;
            let message = error.message().trim().replace('\n', "; ");
            let mut message = with_nearest(&message).unwrap_or(message);
            if let Some(c) = text.lines().nth(line - 1).and_then(lookalike) {
                let code = u32::from(c);
                message += &format!("; the line has U+{code:04X} for a plain space or quote");
            }
            anyhow!("{}, line {line}: {message}", path.display())
        })
    }
}

/// What web pages and word processors put in, and the eye does not see.
fn lookalike(line: &str) -> Option<char> {
    let mut foreign = line.chars().filter(|c| !c.is_ascii());
    foreign.find(|&c| c.is_whitespace() || "‘’“”\u{200b}".contains(c))
}

/// Rewrites serde's "unknown field `a`, expected one of `b`, `c`" to name the nearest of them.
fn with_nearest(message: &str) -> Option<String> {
    let (complaint, choices) = message.rsplit_once("`, expected ")?;
    let (kind, word) = complaint.strip_prefix("unknown ")?.split_once(" `")?;
    if kind == "field" && TOP_LEVEL.contains(&word) {
        return Some(format!(
            "{complaint}`: move it up, before the first [section]"
        ));
    }
    let word = word.to_lowercase();
    let likeness = |choice: &str| strsim::jaro_winkler(&word, choice);
    let known = choices.split('`').skip(1).step_by(2);
    let nearest = known.max_by(|a, b| likeness(a).total_cmp(&likeness(b)))?;
    // Below this, words share only the odd letter, and the whole list helps more.
    Some(if likeness(nearest) > 0.7 {
        format!("{complaint}`: did you mean `{nearest}`?")
    } else {
        format!("{complaint}`: the nearest is `{nearest}`; expected {choices}")
    })
}

/// A value that the file spells as the command line does.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Parsed<T>(pub(crate) T);

impl<T: Clone> Parsed<T> {
    /// The flag's value, or else the file's.
    pub(crate) fn behind(flag: Option<T>, file: &Option<Self>) -> Option<T> {
        flag.or_else(|| file.clone().map(|parsed| parsed.0))
    }
}

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // A bare number goes to the parser too, which knows best what it lacks.
        let text = match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text,
            other => other.to_string(),
        };
        let parsed = text.parse().map(Self);
        parsed.map_err(|error| D::Error::custom(format!("{text:?}: {error}")))
    }
}

/// Reads a text file as editors save it: UTF-8 or UTF-16, with any line ends.
pub(crate) fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    if bytes.len() as u64 > MAX_BYTES {
        bail!(
            "{} is larger than 16 MB: is it the right file?",
            path.display()
        );
    }
    decode(&bytes).map_err(|line| {
        let path = path.display();
        anyhow!("{path}, line {line}: this is not UTF-8 text; save the file as UTF-8")
    })
}

/// The error is the line of the first bytes that are not text.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        let mut text = String::from_utf16_lossy(&Vec::from_iter(pairs.iter().copied().map(unit)));
        text.extend(odd.first().map(|_| char::REPLACEMENT_CHARACTER));
        text
    };
    // With no mark, UTF-16 shows by the zero in its first character, which is always ASCII here.
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] | rest @ [1..=127, 0, ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] | rest @ [0, 1..=127, ..] => utf16(rest, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // Joining two files leaves a mark in the middle.
    let text = text
        .replace('\u{feff}', "")
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    // A comment in an old code page changes no value.
    let is_bad = |line: &str| {
        let is_comment = line.trim_start().starts_with('#');
        line.contains('\0') || (line.contains(char::REPLACEMENT_CHARACTER) && !is_comment)
    };
    match text.lines().position(is_bad) {
        Some(index) => Err(index + 1),
        None => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(bytes: &[u8]) -> anyhow::Result<Config> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        Config::load(Some(file.path()))
    }

    #[test]
    fn byte_order_marks_and_utf16_give_the_same_result() {
        let text = "\u{feff}version = 1\r\ncontrol = '/run/é'\r\n";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.as_bytes(), &little, &big, &little[2..], &big[2..]] {
            assert_eq!(load(bytes).unwrap().control, Some("/run/é".into()));
        }
    }

    #[test]
    fn an_old_code_page_is_refused_only_outside_comments() {
        assert!(load(b"# caf\xe9\nversion = 1").is_ok());
        let error = load(b"\ncontrol = '/run/caf\xe9'").err().unwrap();
        assert!(error.to_string().contains("line 2: this is not UTF-8"));
    }

    #[test]
    fn errors_name_the_line_and_the_nearest_match() {
        for (text, expected) in [
            (
                "\n\ncontrl = 'x'",
                "line 3: unknown field `contrl`: did you mean `control`?",
            ),
            (
                "[gateway]\r\nMax_Flows = 1",
                "line 2: unknown field `Max_Flows`: did you mean `max-flows`?",
            ),
            ("[server_proxy]", "did you mean `server-proxy`?"),
            (
                "[[gateway.rule]]\nclas = 'game'",
                "line 2: unknown field `clas`: did you mean `class`?",
            ),
            (
                "[player-proxy]\nio = 'sockets'",
                "line 2: unknown variant `sockets`: did you mean `socket`?",
            ),
            ("[gateway]\nzzz = 1", "expected one of `lan`"),
            ("[gateway]\nmetrics = 1", "before the first [section]"),
            ("[gateway]\ndown = 20", "write 20mbit"),
            ("version\u{a0}= 1", "U+00A0"),
            ("\nversion = 2", "line 2: this fairlag reads version 1"),
        ] {
            let error = load(text.as_bytes()).err().unwrap().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
