//! Settings as a tree of untyped text, from which serde fills the config file's types. UCI has no
//! types, so each value becomes whatever its field asks for.

use std::{fmt, vec};

use serde::de::{
    self, DeserializeSeed, Error as _, IntoDeserializer, MapAccess, SeqAccess, Visitor,
};
use serde::{Deserializer, forward_to_deserialize_any};
use tracing::warn;

use super::syntax::boolean;
use crate::config::with_nearest;

/// A value, with the line of the UCI file that it stands on, if it does.
pub(super) struct Node {
    pub(super) line: Option<usize>,
    pub(super) value: Value,
}

pub(super) enum Value {
    Text(String),
    List(Vec<Node>),
    Table(Table),
}

#[derive(Default)]
pub(super) struct Table {
    pub(super) entries: Vec<(String, Node)>,
    /// The name of its section, which stands in for an option `name`.
    pub(super) name: Option<String>,
    /// Whether an unknown key earns only a warning.
    pub(super) lenient: bool,
}

impl Table {
    pub(super) fn take(&mut self, key: &str) -> Option<Node> {
        let index = self.entries.iter().position(|(it, _)| it == key)?;
        Some(self.entries.remove(index).1)
    }

    pub(super) fn set(&mut self, key: &str, node: Node) {
        self.take(key);
        self.entries.push((key.to_owned(), node));
    }

    /// Makes the section's name its option `name`, unless it has one.
    fn fit_name(&mut self, line: Option<usize>) {
        let label = self.name.take().map(Value::Text);
        if let Some(name) = self
            .take("name")
            .or(label.map(|value| Node { line, value }))
        {
            self.set("name", name);
        }
    }

    /// Leaves what a type with these fields is to see.
    fn fit(&mut self, fields: &'static [&'static str], line: Option<usize>) {
        self.fit_name(line);
        // Any section may have a name, as a label.
        if !fields.contains(&"name") {
            self.take("name");
        }
        for (key, mut node) in std::mem::take(&mut self.entries) {
            let negated = key.strip_prefix("no-").filter(|it| fields.contains(it));
            let truth = match &node.value {
                Value::Text(text) => boolean(text),
                _ => None,
            };
            match (negated, truth) {
                // The flag --no-mark is the key `mark`.
                (Some(key), Some(true)) => {
                    node.value = Value::Text("0".into());
                    self.set(key, node);
                }
                (Some(_), Some(false)) => {}
                _ if self.lenient && !fields.contains(&key.as_str()) => {
                    let error = Error::unknown_field(&key, fields).at(node.line);
                    warn!("ignoring the UCI file's {error}");
                }
                _ => self.set(&key, node),
            }
        }
    }
}

impl From<toml::Value> for Node {
    fn from(value: toml::Value) -> Self {
        let value = match value {
            toml::Value::String(text) => Value::Text(text),
            toml::Value::Array(items) => Value::List(items.into_iter().map(Self::from).collect()),
            toml::Value::Table(table) => Value::Table(Table {
                entries: table
                    .into_iter()
                    .map(|(key, it)| (key, it.into()))
                    .collect(),
                ..Table::default()
            }),
            other => Value::Text(other.to_string()),
        };
        Self { line: None, value }
    }
}

/// What is wrong, and the line of the innermost value that is concerned.
#[derive(Debug)]
pub(super) struct Error {
    line: Option<usize>,
    message: String,
}

impl Error {
    fn at(mut self, line: Option<usize>) -> Self {
        self.line = self.line.or(line);
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

impl std::error::Error for Error {}

impl de::Error for Error {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self {
            line: None,
            message: message.to_string(),
        }
    }

    /// UCI's names have underscores where the config file's have hyphens.
    fn unknown_field(field: &str, expected: &'static [&'static str]) -> Self {
        let message = de::value::Error::unknown_field(field, expected).to_string();
        let message = with_nearest(&message).unwrap_or(message);
        Self::custom(message.replace("field", "option").replace('-', "_"))
    }
}

/// A list's items, or a table's entries. serde's own would not add a value's line to its error.
struct Children {
    keys: vec::IntoIter<String>,
    values: vec::IntoIter<Node>,
}

impl Children {
    fn new((keys, values): (Vec<String>, Vec<Node>)) -> Self {
        Self {
            keys: keys.into_iter(),
            values: values.into_iter(),
        }
    }
}

impl<'de> SeqAccess<'de> for Children {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Error> {
        let read = |node: Node| {
            let line = node.line;
            seed.deserialize(node).map_err(|error| error.at(line))
        };
        self.values.next().map(read).transpose()
    }
}

impl<'de> MapAccess<'de> for Children {
    type Error = Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Error> {
        let key = self.keys.next().map(IntoDeserializer::into_deserializer);
        key.map(|key| seed.deserialize(key)).transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Error> {
        (self.next_element_seed(seed)?).ok_or_else(|| Error::custom("an option has no value"))
    }
}

/// Methods that parse a text as a number, and leave any other value to the visitor's complaint.
macro_rules! numbers {
    ($visit:ident: $($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            match self.text().and_then(|text| text.trim().parse().ok()) {
                Some(number) => visitor.$visit(number),
                None => self.deserialize_any(visitor),
            }
        }
    )*};
}

impl Node {
    pub(super) fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    /// The items of a list, or the one value that stands for a list.
    pub(super) fn into_items(self) -> Vec<Self> {
        match self.value {
            Value::List(items) => items,
            _ => vec![self],
        }
    }
}

impl<'de> Deserializer<'de> for Node {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.value {
            Value::Text(text) => visitor.visit_string(text),
            Value::List(items) => visitor.visit_seq(Children::new((Vec::new(), items))),
            Value::Table(mut table) => {
                table.fit_name(self.line);
                visitor.visit_map(Children::new(table.entries.into_iter().unzip()))
            }
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let truth = self.text().and_then(boolean);
        visitor.visit_bool(truth.ok_or_else(|| Error::custom("give 0 or 1"))?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let line = self.line;
        let value = Value::List(self.into_items());
        Self { line, value }.deserialize_any(visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        mut self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        if let Value::Table(table) = &mut self.value {
            table.fit(fields, self.line);
            let mut entries = table.entries.iter();
            if let Some((key, node)) = entries.find(|(key, _)| !fields.contains(&key.as_str())) {
                return Err(Error::unknown_field(key, fields).at(node.line));
            }
        }
        self.deserialize_any(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_enum(self.text().unwrap_or_default().into_deserializer())
    }

    numbers!(visit_i64: deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64);
    numbers!(visit_u64: deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);
    numbers!(visit_f64: deserialize_f32 deserialize_f64);

    forward_to_deserialize_any! {
        char str string bytes byte_buf unit unit_struct tuple tuple_struct map identifier
        ignored_any
    }
}
