//! `fairway reload` and `fairway set`.

use anyhow::Result;
use control::Applied;

#[derive(clap::Args)]
pub struct SetArgs {
    #[command(flatten)]
    socket: crate::Socket,
    /// The port's name
    port: String,
    /// Keys of [port.egress], such as rate=40Mbit or may.h=3; KEY=default takes one back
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
    warn(&args.socket.client().set(&args.port, &args.assignments)??);
    Ok(())
}

fn warn(applied: &Applied) {
    applied.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
}
