//! A flow's name, for people.

use std::net::{IpAddr, SocketAddr};

use super::ip::Ip;

/// What tells one flow from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct FiveTuple {
    /// IP's protocol number.
    pub protocol: u8,
    /// Both ports are 0 in a fragment, or a protocol without ports.
    pub source: SocketAddr,
    /// See `source`.
    pub destination: SocketAddr,
}

impl FiveTuple {
    /// Reads the start of an Ethernet frame. `None` if it holds no IP.
    pub fn of(frame: &[u8]) -> Option<Self> {
        Ip::of_frame(frame).map(|packet| Self::of_packet(&packet))
    }

    pub(super) fn of_packet(packet: &Ip<'_>) -> Self {
        let (addresses, transport): ([IpAddr; 2], _) = match packet {
            Ip::V4(view) => ([view.source(), view.destination()].map(Into::into), view.transport()),
            Ip::V6(view) => ([view.source(), view.destination()].map(Into::into), view.transport()),
        };
        let ports = transport.ports();
        let [source, destination] = [0, 1].map(|end| SocketAddr::new(addresses[end], ports[end]));
        Self { protocol: transport.protocol(), source, destination }
    }
}
