//! The syntax of a UCI file: sections of options and lists, with words quoted as in a shell.

/// One `config` statement, and those below it.
#[derive(Debug, PartialEq)]
pub(crate) struct Section {
    pub(crate) kind: String,
    pub(crate) name: Option<String>,
    pub(crate) line: usize,
    pub(crate) options: Vec<Setting>,
}

/// An `option` with its value, or a `list` with all of its values. None of them is empty.
#[derive(Debug, PartialEq)]
pub(crate) struct Setting {
    pub(crate) key: String,
    pub(crate) values: Vec<String>,
    pub(crate) line: usize,
}

/// A line's number, and what is wrong there.
pub(crate) type SyntaxError = (usize, &'static str);

impl Section {
    /// The value of an option.
    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        let setting = self.options.iter().find(|it| it.key == key)?;
        setting.values.last().map(String::as_str)
    }

    fn set(&mut self, key: &str, value: &str, is_list: bool, line: usize) {
        if !is_list {
            self.options.retain(|it| it.key != key);
        }
        if value.is_empty() {
            return;
        }
        match self.options.iter_mut().find(|it| it.key == key) {
            Some(list) => list.values.push(value.to_owned()),
            None => self.options.push(Setting {
                key: key.to_owned(),
                values: vec![value.to_owned()],
                line,
            }),
        }
    }
}

/// The truth that a word stands for, as OpenWrt's scripts read it.
pub(crate) fn boolean(word: &str) -> Option<bool> {
    match word {
        "1" | "on" | "true" | "yes" | "enabled" => Some(true),
        "0" | "off" | "false" | "no" | "disabled" => Some(false),
        _ => None,
    }
}

/// Whether the text starts as a UCI file does, which no TOML file can.
pub(crate) fn is_uci(text: &str) -> bool {
    let mut lines = text.lines().map(str::trim);
    let first = lines.find(|line| !line.is_empty() && !line.starts_with('#'));
    let mut words = first.unwrap_or_default().split_whitespace();
    matches!(words.next(), Some("config" | "package"))
        && words.next().is_some_and(|it| !it.starts_with(['=', '.']))
}

/// A home has tens of sections, with a few options each. The limits keep the searches short.
const MAX_SECTIONS: usize = 10_000;
const MAX_OPTIONS: usize = 200;

/// Reads a file. A section that is named twice is one section.
pub(crate) fn parse(text: &str) -> Result<Vec<Section>, SyntaxError> {
    let mut sections: Vec<Section> = Vec::new();
    let mut current = None;
    for (line, words) in statements(text)? {
        match Vec::from_iter(words.iter().map(String::as_str))[..] {
            ["package", _] => {}
            ["config", kind, ref name @ ..] if name.len() <= 1 => {
                let name = name.first().filter(|it| !it.is_empty());
                let name = name.map(ToString::to_string);
                let known = sections
                    .iter()
                    .position(|it| name.is_some() && it.name == name);
                current = known.or(Some(sections.len()));
                if known.is_none() {
                    sections.push(Section {
                        kind: kind.to_owned(),
                        name,
                        line,
                        options: Vec::new(),
                    });
                }
                if sections.len() > MAX_SECTIONS {
                    return Err((line, "there are over 10,000 sections"));
                }
            }
            [verb @ ("option" | "list"), key, ref value @ ..] if value.len() <= 1 => {
                let current = current.ok_or((line, "a `config` line must come first"))?;
                let section = &mut sections[current];
                section.set(key, value.first().unwrap_or(&""), verb == "list", line);
                if section.options.len() > MAX_OPTIONS {
                    return Err((line, "this section has over 200 options"));
                }
            }
            ["option" | "list", _, ..] => {
                return Err((
                    line,
                    "write a name and one value, in quotes if it has spaces",
                ));
            }
            _ => {
                return Err((
                    line,
                    "expected `config TYPE`, `option NAME VALUE` or `list`",
                ));
            }
        }
    }
    Ok(sections)
}

/// Splits the text into statements, each with the number of its first line.
fn statements(text: &str) -> Result<Vec<(usize, Vec<String>)>, SyntaxError> {
    let (mut statements, mut words) = (Vec::new(), Vec::new());
    let mut word: Option<String> = None;
    let mut quote = None;
    let (mut line, mut first_line) = (1, 1);
    let mut chars = text.chars().chain(['\n']).peekable();
    while let Some(c) = chars.next() {
        line += usize::from(c == '\n');
        match (c, quote) {
            (_, Some(open)) if c == open => quote = None,
            ('\\', None | Some('"')) => match chars.next() {
                Some('\n') => line += 1,
                escaped => word.get_or_insert_default().extend(escaped),
            },
            ('\'' | '"', None) => {
                quote = Some(c);
                word.get_or_insert_default();
            }
            ('#', None) => while chars.next_if(|c| *c != '\n').is_some() {},
            ('\n' | ';', None) => {
                words.extend(word.take());
                if !words.is_empty() {
                    statements.push((first_line, std::mem::take(&mut words)));
                }
                first_line = line;
            }
            (_, None) if c.is_ascii_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(c),
        }
    }
    match quote {
        Some(_) => Err((first_line, "a quote is never closed")),
        None => Ok(statements),
    }
}

/// A value as a file must spell it.
pub(crate) fn quoted(value: &str) -> String {
    format!("'{}'", value.replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_quoted_as_in_a_shell() {
        for (written, value) in [
            ("plain # a comment", "plain"),
            ("'a # b'", "a # b"),
            (r#""a \"b\"""#, "a \"b\""),
            (r"'Ann'\''s PC'", "Ann's PC"),
            ("'two\nlines'", "two\nlines"),
            ("jo\\\nined", "joined"),
            ("first; option key last", "last"),
        ] {
            for written in [written, &quoted(value)] {
                let sections = parse(&format!("config a\n\toption key {written}")).unwrap();
                assert_eq!(sections[0].get("key"), Some(value), "{written}");
            }
        }
    }

    #[test]
    fn a_section_named_twice_is_one_and_an_empty_option_is_none() {
        let text = "package p\nconfig a 'x'\nlist l 1\noption o 1\nconfig b\n\
                    config a x\nlist l 2\noption o ''";
        let sections = parse(text).unwrap();
        assert_eq!((sections.len(), sections[0].get("o")), (2, None));
        assert_eq!(sections[0].options[0].values, ["1", "2"]);
    }

    #[test]
    fn errors_name_their_line() {
        for (text, line, complaint) in [
            ("\noption a b", 2, "must come first"),
            ("config a\noption b 'c\n\n", 2, "never closed"),
            (
                "config a\noption b 'c\nd'\noption down 10 mbit",
                4,
                "in quotes",
            ),
            ("config a\nopton b c", 2, "expected"),
            (&"config a\n".repeat(20_000), 10_001, "10,000"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.0 == line && error.1.contains(complaint), "{error:?}");
        }
    }

    #[test]
    fn toml_is_not_taken_for_uci() {
        assert!(is_uci("# note\n\nconfig gateway 'gateway'"));
        assert!(!is_uci("config = 1") && !is_uci("[gateway]") && !is_uci(""));
    }
}
