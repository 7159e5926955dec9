//! Builds the peers that come as source, each in `directory` and only once.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

const EXAMPLES: &str = "/usr/share/dpdk/examples";
const PACKAGES: &str =
    "cure: sudo apt-get install build-essential pkg-config dpdk dpdk-doc libdpdk-dev";

/// Returns what it printed.
fn run(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}\n{PACKAGES}"))?;
    ensure!(
        output.status.success(),
        "{program} failed:\n{}{PACKAGES}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Builds the installed `l3fwd` example with its own Makefile.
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

/// Our harness around `rte_sched`.
pub(super) fn sched(directory: &Path) -> Result<PathBuf> {
    compile(&directory.join("sched"), include_str!("sched.c"), &[])
}

/// The library that gives a peer Fairway's layout of buffers.
pub(super) fn pool(directory: &Path) -> Result<PathBuf> {
    compile(&directory.join("pool.so"), include_str!("pool.c"), &["-shared", "-fPIC"])
}

/// The library that gives Fairway the pool that a NIC would get.
pub(super) fn ring(directory: &Path) -> Result<PathBuf> {
    compile(&directory.join("ring.so"), include_str!("ring.c"), &["-shared", "-fPIC"])
}

fn compile(output: &Path, source: &str, flags: &[&str]) -> Result<PathBuf> {
    if !output.exists() {
        let file = output.with_extension("c");
        fs::write(&file, source)?;
        let dpdk = run(Command::new("pkg-config").args(["--cflags", "--libs", "libdpdk"]))?;
        let mut cc = Command::new("cc");
        run(cc
            .args(["-O3", "-o"])
            .args([output, &file])
            .args(flags)
            .args(dpdk.split_whitespace()))?;
    }
    Ok(output.to_owned())
}
