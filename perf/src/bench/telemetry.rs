//! Reads a DPDK process's port counters from outside, the same way for every contender.

use std::io::{Read, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;
use socket2::{Domain, SockAddr, Socket, Type};

pub(super) struct Telemetry(Socket);

impl Telemetry {
    pub(super) fn connect(path: &Path) -> Result<Self> {
        let socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
        socket.set_read_timeout(Some(Duration::from_secs(5)))?;
        socket.connect(&SockAddr::unix(path)?)?;
        let mut telemetry = Self(socket);
        telemetry.read().context("no greeting")?;
        Ok(telemetry)
    }

    fn read(&mut self) -> Result<Value> {
        let mut message = [0; 16 * 1024];
        let len = self.0.read(&mut message)?;
        Ok(serde_json::from_slice(&message[..len])?)
    }

    /// A counter of `rte_eth_stats`, such as `ipackets`.
    pub(super) fn counter(&mut self, port: u16, name: &str) -> Result<u64> {
        self.0.write_all(format!("/ethdev/stats,{port}").as_bytes())?;
        self.read()?["/ethdev/stats"][name]
            .as_u64()
            .with_context(|| format!("port {port} has no {name}"))
    }
}
