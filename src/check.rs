//! `fairway check`: validates a router file, without DPDK or root.

use std::path::Path;

use control::config::RouterConfig;

/// Prints what `file` sets up, or fails with a [`settings::Error`].
pub fn check(file: &Path, json: bool) -> anyhow::Result<()> {
    let config = RouterConfig::load(file)?;
    config.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
    if json {
        return crate::output::print_json(&config.listing());
    }
    crate::output::print(format_args!("{} is valid\n{config}", file.display()))
}
