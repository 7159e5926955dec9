//! What a package holds besides the program: manual pages, completions and examples.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use crate::Arguments;

pub fn completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "fairway", &mut script);
    crate::output::print(String::from_utf8(script)?.trim_end())
}

pub fn manual(directory: &Path) -> Result<()> {
    let files = "The router file is /etc/fairway/router.toml under systemd. Examples are in \
                 /usr/share/fairway/configs, and the full manual is in /usr/share/doc/fairway.\n\n\
                 FAIRWAY_LOG sets the log's level: off, error, warn, info, debug or trace.";
    clap_mangen::generate_to(Arguments::command().after_long_help(files), directory)
        .with_context(|| format!("cannot write to {}", directory.display()))
}

/// A path in the checkout if that is where we are, and otherwise the installed copy.
pub fn example(path: &str) -> PathBuf {
    let prefix =
        std::env::current_exe().ok().and_then(|own| Some(own.parent()?.parent()?.to_owned()));
    let installed = prefix.map(|prefix| prefix.join("share/fairway").join(path));
    installed.filter(|copy| copy.exists() && !Path::new(path).exists()).unwrap_or(path.into())
}
