//! Watching a running router, and running it from a package.

mod capture;
mod clients;
pub mod metrics;
mod package;
mod systemd;
pub mod top;

use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use perf::rig::{Datagram, pcap};

use crate::harness::datagram;

const MANUAL: &str = include_str!("../../../docs/operations.md");
const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

/// Runs a command that must succeed, and returns what it printed.
fn printed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{command:?}: {out}{err}");
    out.into_owned()
}

pub fn eventually<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(found) = found() {
            return found;
        }
        assert!(Instant::now() < deadline, "never saw {what}");
        sleep(Duration::from_millis(50));
    }
}

/// A bridge whose port `out` is offered far more than its 10 Mbit/s: three parts from UDP port
/// 1111 to one from 2222. Port `in` drops an oversized frame among them.
fn two_floods(directory: &Path) -> String {
    let frame = |(port, len)| {
        Datagram { len, ..datagram(&format!("198.18.0.1:{port}"), "198.18.1.1:9") }.frame()
    };
    let frames = [(1111, 501), (1111, 501), (2222, 501), (1111, 501), (3333, 1600)].map(frame);
    let path = directory.join("floods.pcap");
    pcap::write(&path, frames).unwrap();
    format!(
        "[[port]]\nname = 'in'\ndevice = 'net_pcap0,rx_pcap={},infinite_rx=1'\nbridge = 'out'\n\
         egress.limit = 64\n\
         [[port]]\nname = 'out'\ndevice = 'net_null1,no-rx=1'\n\
         egress = {{ rate = '10Mbit', limit = 50, discipline = 'droptail' }}\n",
        path.display()
    )
}
