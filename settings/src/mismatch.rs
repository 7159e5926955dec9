//! Serde's errors in plain words.

use std::fmt::Display;

use serde::de::{self, Expected, Unexpected};

use crate::suggest;

/// Valid TOML that the wanted type does not take.
#[derive(Debug, thiserror::Error)]
#[error("{}", self.explain().0)]
pub(crate) struct Mismatch {
    kind: Kind,
    key: Option<String>,
    offset: Option<usize>,
}

#[derive(Debug)]
enum Kind {
    Told {
        cause: String,
        cure: String,
    },
    /// Worded last, when its key is known.
    Type {
        found: String,
        wanted: String,
    },
}

const LIST: &str = "a list in [brackets]";
const TABLE: &str = "a table";

impl Mismatch {
    pub(crate) fn told(cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Kind::Told { cause: cause.into(), cure: cure.into() }.into()
    }

    /// Records the place, unless a more exact one is known.
    pub(crate) fn at(mut self, offset: usize) -> Self {
        self.offset.get_or_insert(offset);
        self
    }

    /// Records the key, unless a more exact one is known.
    pub(crate) fn of_key(mut self, key: &str) -> Self {
        self.key.get_or_insert_with(|| key.to_owned());
        self
    }

    pub(crate) fn offset(&self) -> usize {
        self.offset.unwrap_or(0)
    }

    /// The cause and the cure.
    pub(crate) fn explain(&self) -> (String, String) {
        let key = self.key.as_deref().unwrap_or("the file");
        match &self.kind {
            Kind::Told { cause, cure } => (cause.clone(), cure.clone()),
            Kind::Type { found, wanted } => {
                let cure = match (found.as_str(), wanted.as_str()) {
                    (TABLE, LIST) => format!("head each one with double brackets: [[{key}]]"),
                    (LIST, TABLE) => "head it with single brackets, once".to_owned(),
                    (_, TABLE) => {
                        "write a table header, and its keys on the lines below".to_owned()
                    }
                    _ => format!("write {wanted}"),
                };
                (format!("`{key}` cannot be {found}"), cure)
            }
        }
    }
}

impl From<Kind> for Mismatch {
    fn from(kind: Kind) -> Self {
        Self { kind, key: None, offset: None }
    }
}

fn found(unexpected: Unexpected<'_>) -> String {
    match unexpected {
        Unexpected::Bool(value) => value.to_string(),
        Unexpected::Unsigned(value) => value.to_string(),
        Unexpected::Signed(value) => value.to_string(),
        Unexpected::Float(value) => format!("{value:?}"),
        Unexpected::Str(text) => format!("the text \"{text}\""),
        Unexpected::Seq => LIST.to_owned(),
        Unexpected::Map => TABLE.to_owned(),
        other => other.to_string(),
    }
}

fn wanted(expected: &dyn Expected) -> String {
    let expected = expected.to_string();
    match expected.as_str() {
        "u8" => "a whole number from 0 to 255, without quotes",
        "u16" => "a whole number from 0 to 65535, without quotes",
        "u32" => "a whole number from 0 to 4294967295, without quotes",
        "u64" | "usize" => "a whole number of 0 or more, without quotes",
        "i8" | "i16" | "i32" | "i64" | "isize" => "a whole number, without quotes",
        "f32" | "f64" => "a number, without quotes",
        "a boolean" => "true or false, without quotes",
        "a string" | "path string" => "text in quotes",
        "a sequence" => LIST,
        "a map" => TABLE,
        other if other.starts_with("struct ") => TABLE,
        other => other,
    }
    .to_owned()
}

impl de::Error for Mismatch {
    /// A type gives its own cure as the last line of its message.
    fn custom<T: Display>(message: T) -> Self {
        let message = message.to_string();
        let (cause, cure) = message.rsplit_once('\n').unwrap_or((&message, "correct the value"));
        Self::told(cause, cure)
    }

    fn invalid_type(unexpected: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Kind::Type { found: found(unexpected), wanted: wanted(expected) }.into()
    }

    fn invalid_value(unexpected: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::invalid_type(unexpected, expected)
    }

    fn invalid_length(length: usize, expected: &dyn Expected) -> Self {
        Kind::Type { found: format!("a list of {length}"), wanted: wanted(expected) }.into()
    }

    fn unknown_variant(variant: &str, expected: &'static [&'static str]) -> Self {
        Self::told(format!("\"{variant}\" is not one of the choices"), suggest(variant, expected))
    }

    fn unknown_field(field: &str, expected: &'static [&'static str]) -> Self {
        Self::told(format!("unknown key `{field}` in this table"), suggest(field, expected))
    }

    fn missing_field(field: &'static str) -> Self {
        Self::told(format!("the key `{field}` is missing"), format!("add `{field}` to this table"))
    }

    fn duplicate_field(field: &'static str) -> Self {
        Self::told(format!("`{field}` is set twice, in two spellings"), "merge the two")
    }
}
