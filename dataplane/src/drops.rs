//! Every reason for which a packet is dropped outside the egress queue.

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum DropReason {
            $($(#[$doc])* $variant,)*
        }

        impl DropReason {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The reason's name in statistics.
            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

reasons! {
    /// The frame ends inside a header.
    Truncated = "truncated",
    /// Longer than the receiving port's MTU allows.
    Oversized = "oversized",
    /// Sent to another station.
    OtherMac = "other_mac",
    /// In none of the VLANs that its port routes or bridges.
    UnknownVlan = "unknown_vlan",
    /// Received while the interface's twin is set down.
    LinkDown = "link_down",
    /// Not IPv4, IPv6 or ARP, on a routed port.
    NotIp = "not_ip",
    /// A wrong IP version or header length.
    BadHeader = "bad_header",
    BadChecksum = "bad_checksum",
    /// The IP length field does not fit the frame.
    BadLength = "bad_length",
    MartianSource = "martian_source",
    MartianDestination = "martian_destination",
    TtlExpired = "ttl_expired",
    /// For the router itself, or broadcast or multicast, with nothing there to take it.
    Local = "local",
    /// For the router itself, and over the rate at which Linux is given such frames.
    LinuxLimit = "linux_limit",
    NoRoute = "no_route",
    Blackhole = "blackhole",
    /// The next hop's MAC address is not known.
    NoNeighbor = "no_neighbor",
    /// Longer than the sending port's MTU allows.
    TooBig = "too_big",
    /// There was no room for its fragments, or for its VLAN tag.
    NoBuffer = "no_buffer",
    /// To or from an address that no circuit has, where those are dropped.
    UnknownAddress = "unknown_address",
    /// Still queued when the time to drain ran out.
    Shutdown = "shutdown",
}
