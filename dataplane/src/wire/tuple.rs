//! A flow's name, for people.

use std::net::{IpAddr, SocketAddr};

use super::ipv4::Ipv4;
use super::ipv6::Ipv6;
use super::{ethernet, field};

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
        let network = ethernet::network(frame)?;
        let bytes = frame.get(network.start..)?;
        let (addresses, transport): ([IpAddr; 2], _) = if network.ethertype == ethernet::IPV4 {
            let packet = Ipv4::new(bytes).filter(|packet| packet.is_ipv4())?;
            ([packet.source(), packet.destination()].map(IpAddr::from), packet.transport())
        } else {
            let packet = Ipv6::new(bytes).filter(|packet| packet.is_ipv6())?;
            ([packet.source(), packet.destination()].map(Into::into), packet.transport())
        };
        let ports = (transport.0 as u32).to_ne_bytes();
        let [source, destination] = [0, 1]
            .map(|end| SocketAddr::new(addresses[end], u16::from_be_bytes(field(&ports, 2 * end))));
        Some(Self { protocol: (transport.0 >> 32) as u8, source, destination })
    }
}
