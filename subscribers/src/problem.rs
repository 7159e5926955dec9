//! What is wrong with a file.

use std::fmt;

use serde::{Deserialize, Serialize};

/// One fault. It displays as `FILE:ROW: column "NAME": cause`, and then `cure: ...`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// The file's path.
    pub file: String,
    /// The line on which it starts, unless it is the whole file's.
    pub row: Option<usize>,
    /// A column's header, or in JSON its number.
    pub column: Option<String>,
    /// What is wrong, and what was done about it.
    pub cause: String,
    /// What to do.
    pub cure: String,
}

/// Why files cannot be used: every fault that was found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal(pub(crate) Vec<Problem>);

impl Problem {
    pub(crate) fn new(cause: impl Into<String>, cure: impl Into<String>) -> Self {
        let (cause, cure) = (cause.into(), cure.into());
        Self { file: String::new(), row: None, column: None, cause, cure }
    }

    pub(crate) fn at(self, row: usize) -> Self {
        Self { row: Some(row), ..self }
    }

    pub(crate) fn under(self, column: impl ToString) -> Self {
        Self { column: Some(column.to_string()), ..self }
    }

    fn place(&self) -> String {
        let row = self.row.map(|row| format!(":{row}")).unwrap_or_default();
        let column = match &self.column {
            Some(number) if number.parse::<usize>().is_ok() => format!(":{number}"),
            Some(name) => format!(": column \"{name}\""),
            None => String::new(),
        };
        format!("{}{row}{column}", self.file)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}\ncure: {}", self.place(), self.cause, self.cure)
    }
}

impl Refusal {
    /// An error of its first `count` problems, and of the last, which is what refused the files.
    pub fn first(self, count: usize) -> settings::Error {
        self.shortened(count).into()
    }

    pub(crate) fn shortened(mut self, count: usize) -> Self {
        let last = self.0.len() - 1;
        self.0.drain(count.min(last)..last);
        self
    }

    /// The first of them, as a fault of the `key` that names the files.
    pub fn fault_at(&self, key: &str) -> settings::Fault {
        let first = &self.0[0];
        settings::Fault::new(key, format!("{}: {}", first.place(), first.cause), &first.cure)
    }
}

impl From<Refusal> for settings::Error {
    fn from(Refusal(problems): Refusal) -> Self {
        let errors = problems.iter().map(|it| Self::of_file(&it.place(), &it.cause, &it.cure));
        errors.reduce(Self::and).expect("a refusal has a cause")
    }
}

/// Text that cannot steer a terminal or turn its line round, of at most `most` characters.
pub(crate) fn printable(text: &str, most: usize) -> Box<str> {
    let tame = |character: char| match character {
        _ if character.is_whitespace() => ' ',
        '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => char::REPLACEMENT_CHARACTER,
        _ if character.is_control() => char::REPLACEMENT_CHARACTER,
        _ => character,
    };
    if text.len() <= most && text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
        return text.trim().into();
    }
    text.trim().chars().take(most).map(tame).collect::<String>().into()
}

/// A file's own text, as a message quotes it.
pub(crate) fn quoted(text: &str) -> String {
    const MOST: usize = 60;
    let more = if text.chars().nth(MOST).is_some() { "..." } else { "" };
    format!("\"{}{more}\"", printable(text, MOST))
}
