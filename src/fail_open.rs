//! `fairway fail-open`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use control::fail_open::{self, InterfaceStatus};

use crate::output::{print, print_either};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Have the kernel forward for each bridge that has `fail_open`, until a router takes over
    Start {
        /// The router file
        #[arg(default_value = "/etc/fairway/router.toml")]
        file: PathBuf,
    },
    /// Show what is set up, and whether the kernel or a router forwards
    Status {
        /// Print JSON instead of text
        #[arg(long)]
        json: bool,
    },
    /// Remove the kernel's path, which ends the forwarding, and restore the interfaces' settings
    Remove,
}

pub fn run(command: &Command) -> Result<()> {
    match command {
        Command::Start { file } => start(file),
        Command::Status { json } => {
            let status = fail_open::status()?;
            let lines: Vec<_> = status.interfaces.iter().map(describe).collect();
            let text = if lines.is_empty() { "nothing is set up".into() } else { lines.join("\n") };
            print_either(*json, &status, text)
        }
        Command::Remove => match fail_open::remove()? {
            none if none.is_empty() => print("nothing is set up"),
            names => print(format_args!("restored {}", names.join(", "))),
        },
    }
}

fn start(file: &Path) -> Result<()> {
    crate::logs::start()?;
    let mut started = fail_open::start(file)?;
    if let Some(error) = &started.unreadable {
        eprintln!("warning: going by the last router file that could be read, since\n{error}");
    }
    for [left, right] in &started.wired {
        print(format_args!("the kernel forwards between {left} and {right}"))?;
    }
    for [left, right] in &started.in_use {
        print(format_args!("a router has {left} and {right}, and has set them up"))?;
    }
    let last = started.failures.pop();
    started.failures.iter().for_each(|error| eprintln!("error: {error}"));
    if last.is_none() && started.wired.is_empty() && started.in_use.is_empty() {
        print(format_args!("{} has no `fail_open`", file.display()))?;
    }
    last.map_or(Ok(()), |error| Err(error.into()))
}

fn describe(InterfaceStatus { name, peer, failed_open, .. }: &InterfaceStatus) -> String {
    let Some(peer) = peer else {
        return format!("{name}: the kernel's path is broken; a start of the router mends it");
    };
    let now = if failed_open.now { "the kernel forwards, unshaped" } else { "a router forwards" };
    format!("{name} to {peer}: {now}\n  {}", crate::stats::failed_open(failed_open))
}
