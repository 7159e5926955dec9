//! What a packet's headers say of its flow's progress.

use super::ip::{Ip, TCP};
use super::tuple::FiveTuple;
use super::{bytes_at, field};

const HEADER_LEN: usize = 20;
const SYN: u8 = 0x02;
const PSH: u8 = 0x08;
const ACK: u8 = 0x10;
const NO_OPERATION: u8 = 1;
const TIMESTAMPS: u8 = 8;

/// One IP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Segment {
    /// Its flow.
    pub flow: FiveTuple,
    /// Its frame's length.
    pub len: u16,
    /// Set if it is TCP.
    pub tcp: Option<Tcp>,
}

/// The fields of a TCP header that show round trips and losses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tcp {
    /// The number of its first byte.
    pub sequence: u32,
    /// The bytes that it carries.
    pub payload: u16,
    /// Whether it opens a connection.
    pub is_syn: bool,
    /// Whether it may be the last of what its sender had to send.
    pub is_push: bool,
    /// The next byte that its sender expects.
    pub acknowledged: Option<u32>,
    /// Its sender's clock, and the other end's as it last saw that (RFC 7323).
    pub timestamps: Option<[u32; 2]>,
}

/// A TCP frame's ports, as a little-endian word.
#[inline]
pub(crate) fn tcp_ports(frame: &[u8]) -> Option<u32> {
    let transport = Ip::of_frame(frame)?.transport();
    (transport.protocol() == TCP).then_some(transport.0 as u32)
}

impl Segment {
    /// Reads an Ethernet frame. `None` if it holds no IP.
    pub fn of(frame: &[u8]) -> Option<Self> {
        let packet = Ip::of_frame(frame)?;
        let tcp = packet.payload().filter(|&(protocol, _)| protocol == TCP);
        let tcp = tcp.and_then(|(_, bytes)| Tcp::of(bytes));
        Some(Self { flow: FiveTuple::of_packet(&packet), len: frame.len() as u16, tcp })
    }
}

impl Tcp {
    fn of(bytes: &[u8]) -> Option<Self> {
        let header = bytes.first_chunk::<HEADER_LEN>()?;
        let (len, flags) = (usize::from(header[12] >> 4) * 4, header[13]);
        Some(Self {
            timestamps: timestamps(bytes.get(HEADER_LEN..len)?),
            sequence: u32::from_be_bytes(field(header, 4)),
            payload: (bytes.len() - len) as u16,
            is_syn: flags & SYN != 0,
            is_push: flags & PSH != 0,
            acknowledged: (flags & ACK != 0).then(|| u32::from_be_bytes(field(header, 8))),
        })
    }
}

fn timestamps(mut options: &[u8]) -> Option<[u32; 2]> {
    loop {
        options = match *options {
            [TIMESTAMPS, 10, ..] => {
                return Some(
                    [bytes_at(options, 2)?, bytes_at(options, 6)?].map(u32::from_be_bytes),
                );
            }
            [NO_OPERATION, ..] => &options[1..],
            [2..=u8::MAX, len @ 2..=u8::MAX, ..] => options.get(len.into()..)?,
            _ => return None,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::super::samples::{self, Sample};
    use super::*;

    #[test]
    fn tcp_is_read_in_any_wrapping_and_no_cut_or_damage_panics() {
        let header = [0, 80, 1, 0, 0, 0, 0, 7, 0, 0, 0, 9, 0x90, ACK, 0, 0, 0, 0, 0, 0];
        let options = [2, 4, 5, 180, 1, 1, 8, 10, 0, 0, 0, 3, 0, 0, 0, 4];
        let (acknowledged, timestamps) = (Some(9), Some([3, 4]));
        let expected = Tcp { sequence: 7, payload: 5, acknowledged, timestamps, ..Tcp::default() };
        for sample in [Sample::v4(), Sample::v6()] {
            for wrap in [samples::plain, samples::in_two_tags, samples::in_pppoe, samples::in_mpls]
            {
                let bytes = [&header[..], &options, b"hello"].concat();
                let frame = wrap(Sample { protocol: TCP, ..sample }.carrying(&bytes));
                assert_eq!(Segment::of(&frame).unwrap().tcp, Some(expected));
                assert_eq!(tcp_ports(&frame), Some(u32::from_le_bytes([0, 80, 1, 0])));
                for (at, byte) in (0..frame.len()).flat_map(|at| [0, 1, 8, 255].map(|it| (at, it)))
                {
                    let mut damaged = frame.clone();
                    damaged[at] = byte;
                    let _ = (Segment::of(&damaged), Segment::of(&frame[..at]));
                }
            }
        }
    }
}
