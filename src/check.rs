//! `fairway check`: validates a router file, without DPDK or root.

use std::io::{self, Write};
use std::path::Path;

use control::config::RouterConfig;

/// Prints what `file` sets up, or fails with a [`settings::Error`].
pub fn check(file: &Path) -> anyhow::Result<()> {
    let config = RouterConfig::load(file)?;
    match writeln!(io::stdout(), "{} is valid\n{config}", file.display()) {
        // A reader that has seen enough, such as `head`, does not make the file wrong.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}
