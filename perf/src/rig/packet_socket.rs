//! Sockets that send and see whole Ethernet frames.

use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use nix::ifaddrs::getifaddrs;
use nix::libc;
use nix::sys::socket::bind;
use socket2::{Domain, Protocol, Socket, Type};

use super::Namespace;

impl Namespace {
    /// Sees every frame that enters or leaves `interface`, and does not block.
    pub fn capture_socket(&self, interface: &str) -> Result<Socket> {
        let every_protocol = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
        self.packet_socket(interface, Type::RAW.nonblocking(), Some(every_protocol))
    }

    /// Sends frames out of `interface`, and receives none.
    pub fn frame_socket(&self, interface: &str) -> Result<Socket> {
        self.packet_socket(interface, Type::RAW, None)
    }

    fn packet_socket(
        &self,
        interface: &str,
        kind: Type,
        protocol: Option<Protocol>,
    ) -> Result<Socket> {
        self.enter(|| {
            let address = getifaddrs()?
                .filter(|entry| entry.interface_name == interface)
                .find_map(|entry| entry.address?.as_link_addr().copied())
                .context("there is no such interface")?;
            let socket = Socket::new(Domain::PACKET, kind, protocol)?;
            bind(socket.as_raw_fd(), &address)?;
            Ok(socket)
        })
        .with_context(|| format!("cannot open a packet socket on {interface}"))
    }
}
