//! The TOML config file: one format with a section for each role. Errors name the line.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, anyhow, bail};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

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
    pub(crate) gateway: crate::gateway::GatewaySection,
    pub(crate) server_proxy: crate::proxy::ServerOptions,
    pub(crate) player_proxy: crate::proxy::PlayerOptions,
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
            anyhow!("{}, line {line}: {message}", path.display())
        })
    }
}

/// A value that the file spells as the command line does.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Parsed<T>(pub(crate) T);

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

/// Reads a text file as editors save it: UTF-8, or UTF-16 with a byte-order mark.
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
    decode(&bytes).ok_or_else(|| anyhow!("{} is not UTF-8 text: save it as UTF-8", path.display()))
}

fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = rest.as_chunks() else {
            return None;
        };
        char::decode_utf16(pairs.iter().copied().map(unit))
            .map(Result::ok)
            .collect()
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec())
            .ok()
            .filter(|text| !text.contains('\0')),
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
        for bytes in [text.as_bytes(), &little, &big] {
            assert_eq!(load(bytes).unwrap().control, Some("/run/é".into()));
        }
    }

    #[test]
    fn errors_name_the_line() {
        for (text, expected) in [
            ("\n\ncontrl = 'x'", "line 3: unknown field `contrl`"),
            ("\nversion = 2", "line 2: this fairlag reads version 1"),
        ] {
            let error = load(text.as_bytes()).err().unwrap().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
