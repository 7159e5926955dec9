//! Builds the peers that DPDK ships only as source.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

const EXAMPLES: &str = "/usr/share/dpdk/examples";
const PACKAGES: &str =
    "cure: sudo apt-get install build-essential pkg-config dpdk dpdk-doc libdpdk-dev";

fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}\n{PACKAGES}"))?;
    ensure!(
        output.status.success(),
        "{program} failed:\n{}{PACKAGES}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}

/// Builds the installed `l3fwd` example in `directory`, with its own Makefile, unless that is done.
pub(super) fn l3fwd(directory: &Path) -> Result<PathBuf> {
    let (source, program) = (directory.join("l3fwd"), directory.join("l3fwd/build/l3fwd"));
    if program.exists() {
        return Ok(program);
    }
    run(Command::new("cp")
        .arg("-rL")
        .args(["l3fwd", "common"].map(|part| Path::new(EXAMPLES).join(part)))
        .arg(directory))?;
    // It insists on receive checksum offload, which virtual devices lack.
    let main = source.join("main.c");
    fs::write(
        &main,
        fs::read_to_string(&main)?
            .replace(".offloads = RTE_ETH_RX_OFFLOAD_CHECKSUM", ".offloads = 0"),
    )?;
    run(Command::new("make").current_dir(&source))?;
    Ok(program)
}
