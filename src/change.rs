//! `fairway reload` and `fairway set`.

use anyhow::Result;
use control::Applied;

#[derive(clap::Args)]
pub struct SetArgs {
    #[command(flatten)]
    socket: crate::Socket,
    /// A port's name, a circuit's ID or a site's name; circuit:ID and site:NAME say which
    name: String,
    /// Keys of [port.egress], such as rate=40Mbit or may.h=3; KEY=default takes one back.
    /// A circuit or a site has down, up, down.min and up.min
    #[arg(required = true, value_name = "KEY=VALUE")]
    assignments: Vec<String>,
}

pub fn reload(socket: &crate::Socket) -> Result<()> {
    let applied = socket.client().reload()??;
    warn(&applied);
    if applied.changes.is_empty() {
        return crate::output::print("no change");
    }
    crate::output::print(applied.changes.join("\n"))
}

/// Silent when all is well, for the scripts that call it many times a second.
pub fn set(args: &SetArgs) -> Result<()> {
    warn(&args.socket.client().set(&args.name, &args.assignments)??);
    Ok(())
}

fn warn(applied: &Applied) {
    applied.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
}
