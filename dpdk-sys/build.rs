//! Finds DPDK with pkg-config, compiles the shim and generates the bindings.

use std::path::PathBuf;
use std::process::{Command, exit};

fn main() {
    if let Err(error) = pkg_config::Config::new().atleast_version("22.11").probe("libdpdk") {
        eprintln!(
            "{error}\nDPDK 22.11 or later is needed: run `make build`, or install libdpdk-dev and libclang-dev"
        );
        exit(1);
    }
    // pkg-config names no driver, and a bond is made through its driver's own functions.
    println!("cargo::rustc-link-lib=rte_net_bond");
    let flags = compiler_flags();
    println!("cargo::rerun-if-changed=src/shim.c");
    println!("cargo::rerun-if-changed=src/shim.h");

    let mut shim = cc::Build::new();
    for flag in &flags {
        shim.flag(flag);
    }
    // `whole-archive` puts the shim ahead of the libraries that it calls, whatever the link order.
    shim.file("src/shim.c")
        .opt_level(3)
        .link_lib_modifier("+whole-archive")
        .compile("fairway_shim");

    let out = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    bindgen::builder()
        .header("src/shim.h")
        .clang_args(&flags)
        .allowlist_function("fw_.*")
        .allowlist_function(
            "rte_eal_(init|cleanup|get_runtime_dir)|rte_dev_(probe|remove)|rte_version|rte_get_tsc_hz",
        )
        .allowlist_function("rte_thread_(un)?register|rte_pktmbuf_free_bulk")
        .allowlist_function("rte_mbuf_dynflag_register")
        .allowlist_function("rte_mempool_(free|in_use_count)")
        .allowlist_function(
            "rte_eth_dev_(info_get|configure|start|stop|close|socket_id|adjust_nb_rx_tx_desc)",
        )
        .allowlist_function("rte_eth_dev_(set_link_(up|down)|set_mtu|flow_ctrl_[gs]et)")
        .allowlist_function(
            "rte_eth_dev_(default_mac_addr_set|mac_addr_(add|remove)|set_mc_addr_list|vlan_filter)",
        )
        .allowlist_function("rte_eth_xstats_get(_names)?")
        .allowlist_function(
            "rte_eth_([rt]x_queue_setup|macaddr_get|stats_get|(promiscuous|allmulticast)_enable)",
        )
        .allowlist_var(
            "FW_.*|RTE_PKTMBUF_HEADROOM|RTE_MEMPOOL_CACHE_MAX_SIZE|RTE_LOG_(ERR|WARNING)",
        )
        .allowlist_type("fw_.*")
        .opaque_type("rte_mbuf|rte_mempool|rte_device")
        .derive_default(true)
        .prepend_enum_name(false)
        .generate_comments(false)
        .generate()
        .expect("bindgen could not read DPDK's headers; is libclang-dev installed?")
        .write_to_file(out.join("bindings.rs"))
        .expect("OUT_DIR is writable");
}

/// DPDK's own flags, which name its baseline CPU. A DPDK built for `native` does not pass that on.
fn compiler_flags() -> Vec<String> {
    let output = Command::new("pkg-config")
        .args(["--cflags", "libdpdk"])
        .output()
        .expect("pkg-config ran just now");
    String::from_utf8_lossy(&output.stdout)
        .split_whitespace()
        .map(|flag| match flag {
            "-march=native" if cfg!(target_arch = "x86_64") => "-march=corei7".to_owned(),
            _ => flag.to_owned(),
        })
        .collect()
}
