//! Frames for tests.

use super::{checksum, ethernet};

/// A UDP packet from host `source` on one subnet to host `destination` on another.
#[derive(Clone, Copy)]
pub(crate) struct Sample<'a> {
    pub(crate) ethertype: u16,
    pub(crate) class: u8,
    pub(crate) id: u16,
    pub(crate) fragment: u16,
    pub(crate) ttl: u8,
    pub(crate) protocol: u8,
    pub(crate) source: u8,
    pub(crate) destination: u8,
    /// IPv4 options or IPv6 extension headers.
    pub(crate) extensions: &'a [u8],
    pub(crate) port: u16,
}

impl Sample<'_> {
    pub(crate) fn v4() -> Self {
        let ethertype = ethernet::IPV4;
        Self {
            ethertype,
            class: 0,
            id: 0,
            fragment: 0,
            ttl: 64,
            protocol: 17,
            source: 1,
            destination: 2,
            extensions: &[],
            port: 1000,
        }
    }

    pub(crate) fn v6() -> Self {
        Self { ethertype: ethernet::IPV6, ..Self::v4() }
    }

    pub(crate) fn frame(&self) -> Vec<u8> {
        self.carrying(&[&self.port.to_be_bytes()[..], &[0, 7, 0, 26, 0, 0], &[0; 18]].concat())
    }

    /// The frame with `payload` in place of its UDP datagram.
    pub(crate) fn carrying(&self, payload: &[u8]) -> Vec<u8> {
        let header = if self.ethertype == ethernet::IPV4 {
            self.ipv4(payload.len())
        } else {
            self.ipv6(payload.len())
        };
        [&[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2][..], &self.ethertype.to_be_bytes(), &header, payload]
            .concat()
    }

    fn ipv4(&self, payload: usize) -> Vec<u8> {
        let len = 20 + self.extensions.len();
        let mut header = [
            &[0x40 | (len / 4) as u8, self.class][..],
            &((len + payload) as u16).to_be_bytes(),
            &self.id.to_be_bytes(),
            &self.fragment.to_be_bytes(),
            &[self.ttl, self.protocol, 0, 0, 198, 18, 0, self.source, 198, 18, 1, self.destination],
            self.extensions,
        ]
        .concat();
        let sum = !checksum::sum(&header);
        header[10..12].copy_from_slice(&sum.to_ne_bytes());
        header
    }

    fn ipv6(&self, payload: usize) -> Vec<u8> {
        let address =
            |subnet, host| [0x20, 1, 0xd, 0xb8, 0, subnet, 0, 0, 0, 0, 0, 0, 0, 0, 0, host];
        [
            &[0x60 | self.class >> 4, self.class << 4, 0, 0][..],
            &((self.extensions.len() + payload) as u16).to_be_bytes(),
            &[self.protocol, self.ttl],
            &address(0xa, self.source),
            &address(0xb, self.destination),
            self.extensions,
        ]
        .concat()
    }
}

pub(crate) fn plain(frame: Vec<u8>) -> Vec<u8> {
    frame
}

pub(crate) fn in_tag(frame: Vec<u8>, kind: u16) -> Vec<u8> {
    [&frame[..12], &kind.to_be_bytes(), &[0, 10], &frame[12..]].concat()
}

pub(crate) fn in_two_tags(frame: Vec<u8>) -> Vec<u8> {
    in_tag(in_tag(frame, 0x8100), 0x88a8)
}

pub(crate) fn in_pppoe(frame: Vec<u8>) -> Vec<u8> {
    let protocol = if ethernet::ethertype(&frame) == Some(ethernet::IPV4) { 0x21 } else { 0x57 };
    [
        &frame[..12],
        &[0x88, 0x64, 0x11, 0, 0, 1, 0, (frame.len() - 12) as u8, 0, protocol],
        &frame[14..],
    ]
    .concat()
}

pub(crate) fn in_mpls(frame: Vec<u8>) -> Vec<u8> {
    [&frame[..12], &[0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64], &frame[14..]].concat()
}
