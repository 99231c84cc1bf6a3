//! The TOML config file: one format with a section for each role. Errors name the line.

use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use toml_parser::lexer::TokenKind;

use crate::daemon::{Group, HttpAddress, WebHost};
use crate::output::{LONGEST_QUOTE, shorten};
use crate::text;
use crate::values::{Parsed, Time, one_or_many};

/// The keys that stand before the first section.
pub(crate) const TOP_LEVEL: [&str; 7] = [
    "version",
    "control",
    "control-group",
    "metrics",
    "web",
    "web-host",
    "drain",
];

/// The only version of the format so far. A file that names none has this one.
pub(crate) const VERSION: u32 = 1;

/// The Jaro-Winkler similarity above which a word is taken for a typo of another. Below it, words
/// share only the odd letter, and the whole list of choices helps more.
const LIKELY_TYPO: f64 = 0.7;

/// Each table takes over 1 kB to parse, and can be written in two bytes, so the size of a file does
/// not bound the memory. A match or a rule counts as three, so the largest file of them passes.
const MAX_TABLES_AND_LISTS: usize = 90_000;

/// The parser's own words are fewer, so a longer message is quoting a long value.
const LONGEST_MESSAGE: usize = 300;

/// A whole config file. The section of a role that this build lacks is accepted and not checked, so
/// that one file can serve several builds.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Config {
    #[serde(rename = "version", deserialize_with = "known_version")]
    _version: (),
    pub(crate) control: Option<PathBuf>,
    pub(crate) control_group: Option<Parsed<Group>>,
    pub(crate) metrics: Option<Parsed<HttpAddress>>,
    pub(crate) web: Option<Parsed<HttpAddress>>,
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) web_host: Vec<Parsed<WebHost>>,
    pub(crate) drain: Option<Parsed<Time>>,
    #[cfg(has_gateway)]
    pub(crate) gateway: crate::gateway::GatewaySection,
    #[cfg(not(has_gateway))]
    #[serde(rename = "gateway")]
    _gateway: serde::de::IgnoredAny,
    #[cfg(has_proxy)]
    pub(crate) server_proxy: crate::proxy::ServerOptions,
    #[cfg(not(has_proxy))]
    #[serde(rename = "server-proxy")]
    _server_proxy: serde::de::IgnoredAny,
    #[cfg(has_proxy)]
    pub(crate) player_proxy: crate::proxy::PlayerOptions,
    #[cfg(not(has_proxy))]
    #[serde(rename = "player-proxy")]
    _player_proxy: serde::de::IgnoredAny,
    #[cfg(has_relay)]
    pub(crate) relay: crate::relay::RelayOptions,
    #[cfg(not(has_relay))]
    #[serde(rename = "relay")]
    _relay: serde::de::IgnoredAny,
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
        let text = text::read(path)?;
        #[cfg(has_gateway)]
        if crate::uci::is_uci(&text) {
            return crate::uci::load(path, &text);
        }
        Self::from_toml(path, &text)
    }

    /// Reads `text`, which is the TOML file at `path`.
    pub(crate) fn from_toml(path: &Path, text: &str) -> anyhow::Result<Self> {
        ensure!(
            tables_and_lists(text) <= MAX_TABLES_AND_LISTS,
            "{} has more than {MAX_TABLES_AND_LISTS} tables and lists: is it the right file?",
            path.display()
        );
        toml::from_str(text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start));
            let line = before.unwrap_or_default().matches('\n').count() + 1;
            let message = error.message().trim().replace('\n', "; ");
            let mut message =
                with_nearest(&message).unwrap_or_else(|| shorten(&message, LONGEST_MESSAGE));
            if let Some(c) = text.lines().nth(line - 1).and_then(lookalike) {
                let code = u32::from(c);
                message += &format!("; the line has U+{code:04X} for a plain space or quote");
            }
            anyhow!("{}, line {line}: {message}", path.display())
        })
    }
}

/// Reads a file that has been found valid as plain tables.
pub(crate) fn read_plain(path: Option<&Path>) -> anyhow::Result<toml::Table> {
    let text = path.map(text::read).transpose()?.unwrap_or_default();
    #[cfg(has_gateway)]
    if let Some(path) = path.filter(|_| crate::uci::is_uci(&text)) {
        return crate::uci::load(path, &text);
    }
    Ok(toml::from_str(&text)?)
}

/// Counts the signs that can open a table or a list, outside strings and comments.
fn tables_and_lists(text: &str) -> usize {
    use TokenKind::{Dot, LeftCurlyBracket, LeftSquareBracket};
    toml_parser::Source::new(text)
        .lex()
        .filter(|token| matches!(token.kind(), Dot | LeftCurlyBracket | LeftSquareBracket))
        .count()
}

/// Finds a character that looks like a plain space or quote but is not one. Web pages and word
/// processors put such characters into text that is copied from them.
fn lookalike(line: &str) -> Option<char> {
    let mut foreign = line.chars().filter(|c| !c.is_ascii());
    foreign.find(|&c| c.is_whitespace() || "‘’“”\u{200b}".contains(c))
}

/// Rewrites serde's "unknown field `a`, expected one of `b`, `c`" to name the nearest of them.
pub(crate) fn with_nearest(message: &str) -> Option<String> {
    let (complaint, choices) = message.rsplit_once("`, expected ")?;
    let (kind, word) = complaint.strip_prefix("unknown ")?.split_once(" `")?;
    let word = shorten(word, LONGEST_QUOTE);
    let complaint = format!("unknown {kind} `{word}");
    if kind == "field" && TOP_LEVEL.contains(&word.as_str()) {
        return Some(format!(
            "{complaint}`: move it up, before the first [section]"
        ));
    }
    let word = word.to_lowercase();
    let likeness = |choice: &str| strsim::jaro_winkler(&word, choice);
    let known = choices.split('`').skip(1).step_by(2);
    let nearest = known.max_by(|a, b| likeness(a).total_cmp(&likeness(b)))?;
    Some(if likeness(nearest) > LIKELY_TYPO {
        format!("{complaint}`: did you mean `{nearest}`?")
    } else {
        format!("{complaint}`: the nearest is `{nearest}`; expected {choices}")
    })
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
    fn every_build_accepts_the_sections_of_all_roles() {
        let text = "[gateway]\nlan = ['lan']\n[[server-proxy.match]]\nname = 'a'\n\
                    [player-proxy]\nworkers = 1\n[relay]\nlocal-lag = true";
        load(text.as_bytes()).unwrap();
    }

    #[test]
    fn an_old_code_page_is_refused_only_outside_comments() {
        assert!(load(b"# caf\xe9\nversion = 1").is_ok());
        let error = load(b"\ncontrol = '/run/caf\xe9'").err().unwrap();
        assert!(error.to_string().contains("line 2: this is not UTF-8"));
    }

    #[cfg(all(has_gateway, has_proxy))]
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

    #[test]
    fn a_file_beyond_real_use_is_refused_before_it_is_parsed() {
        let one_match = "[[server-proxy.match]]\nname = 'arena-1000'\n\
                         listen = '0.0.0.0:17000'\ngame = '192.168.100.100:27960'\n\n";
        load(one_match.repeat(10_000).as_bytes()).unwrap();
        for (text, expected) in [
            (one_match.repeat(20_000), "larger than 1 MB"),
            (
                format!("x = [{}]", "{a=1},".repeat(100_000)),
                "tables and lists",
            ),
            ("a.b.c.d.e.f = 1\n".repeat(20_000), "tables and lists"),
        ] {
            let error = load(text.as_bytes()).err().unwrap().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[cfg(all(has_gateway, has_proxy))]
    #[test]
    fn long_keys_and_values_are_cut_short_and_the_advice_stays() {
        for (text, advice) in [
            ("'LONG' = 1", "expected one of `version`"),
            ("drain = 'LONG'", "such as 250ms"),
            ("version = 'LONG'", "expected u32"),
            ("[gateway]\nlan = ['LONG']", "`ip link`"),
            ("[player-proxy]\nio = 'LONG'", "`socket`"),
        ] {
            let text = text.replace("LONG", &"é ".repeat(5000));
            let error = load(text.as_bytes()).err().unwrap().to_string();
            assert!(error.chars().count() < 400, "{error}");
            assert!(error.contains('…') && error.contains(advice), "{error}");
        }
    }

    #[cfg(all(has_gateway, has_proxy, has_relay))]
    #[test]
    fn one_value_stands_for_a_list_and_its_errors_keep_their_line() {
        let text = "[gateway]\nlan = 'br-lan'\nlocal = '10.8.0.0/24'\n\
                    [gateway.rule]\nclass = 'game'\nport = 1\n\
                    [server-proxy.match]\nsource = '127.0.0.2'\n[relay]\npeer = '[::1]:1'";
        load(text.as_bytes()).unwrap();
        for (text, expected) in [
            ("[gateway]\nlan = 'a b'", "line 2: \"a b\": no interface"),
            ("[gateway.rule]\n\nclas = 1", "line 3: unknown field `clas`"),
            (
                "[player-proxy.match]\nnam = 1",
                "line 2: unknown field `nam`",
            ),
        ] {
            let error = load(text.as_bytes()).err().unwrap().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
