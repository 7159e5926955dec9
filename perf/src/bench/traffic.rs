//! The captures that are replayed.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::rig::{Datagram, pcap};

/// UDP flows to 198.18.1.0/24, which `l3fwd`'s built-in table sends to its second port.
#[derive(Clone, Copy, Debug)]
pub(super) struct Traffic {
    pub(super) flows: u32,
    pub(super) frame_len: usize,
}

impl Traffic {
    fn frame(&self, flow: u32) -> Vec<u8> {
        let from =
            (Ipv4Addr::new(198, 19, (flow >> 8) as u8, flow as u8), 1024 + (flow >> 16) as u16);
        let to = (Ipv4Addr::new(198, 18, 1, (1 + flow % 250) as u8), 9);
        Datagram { len: self.frame_len, ..Datagram::new(from.into(), to.into()) }.frame()
    }

    /// The capture in `directory`, with one frame a flow. It is written on first use.
    pub(super) fn capture(&self, directory: &Path) -> Result<PathBuf> {
        let path = directory.join(format!("{}x{}.pcap", self.flows, self.frame_len));
        if !path.exists() {
            pcap::write(&path, (0..self.flows).map(|flow| self.frame(flow)))?;
        }
        Ok(path)
    }
}
