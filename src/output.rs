//! Standard output.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::Result;

/// Prints a line. A reader that has seen enough, such as `head`, is no error.
pub fn print(text: impl Display) -> Result<()> {
    write(|output| writeln!(output, "{text}"))
}

/// The same, for what `produce` writes.
pub fn write(produce: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let mut output = io::BufWriter::new(io::stdout().lock());
    match produce(&mut output).and_then(|()| output.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

/// Prints `value` as JSON.
pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    write(|output| {
        serde_json::to_writer_pretty(&mut *output, value)?;
        writeln!(output)
    })
}

/// Prints `value` as JSON if that was asked for, and otherwise `text`.
pub fn print_either(json: bool, value: &impl serde::Serialize, text: impl Display) -> Result<()> {
    if json { print_json(value) } else { print(text) }
}
