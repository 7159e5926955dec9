//! Standard output.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::Result;

/// Prints a line. A reader that has seen enough, such as `head`, is no error.
pub fn print(text: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

/// Prints `value` as JSON if that was asked for, and otherwise `text`.
pub fn print_either(json: bool, value: &impl serde::Serialize, text: impl Display) -> Result<()> {
    if json { print(serde_json::to_string_pretty(value)?) } else { print(text) }
}
