//! Compiles the programs that run in the kernel.

use std::path::PathBuf;
use std::process::{Command, exit};

const SOURCE: &str = "src/gate.bpf.c";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    let out = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let machine = std::env::var("CARGO_CFG_TARGET_ARCH").expect("cargo names the target");
    let status = Command::new("clang")
        // libbpf learns the maps' types from the debug information.
        .args(["-target", "bpf", "-O2", "-g", "-fdebug-compilation-dir=.", "-Wall", "-Werror"])
        // Where Debian keeps <asm/types.h>.
        .args(["-idirafter", &format!("/usr/include/{machine}-linux-gnu")])
        .args(["-c", SOURCE, "-o"])
        .arg(out.join("gate.bpf.o"))
        .status();
    if !status.is_ok_and(|status| status.success()) {
        eprintln!("cannot compile {SOURCE}: run `make build`, or install clang and libbpf-dev");
        exit(1);
    }
}
