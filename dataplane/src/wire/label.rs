//! Carries CC's rate label in the IPv6 flow label, or in the ID of an IPv4 packet that can never be
//! fragmented, where RFC 6864 gives that field no meaning.

use super::ipv4::{self, CHECKSUM, FRAGMENT, Ipv4};
use super::{checksum, ethernet, field, ipv6};

const IPV4_ID: usize = 4;
/// Don't fragment, with no more fragments and no offset.
const ATOMIC: [u8; 2] = [0x40, 0];
/// The label is the low 16 bits of the flow label.
const IPV6_LABEL: usize = 2;
/// Its top four bits, which tell most of the flow labels that hosts set from ours.
const IPV6_TAG: u8 = 0xc;

enum Carrier {
    V4(usize),
    V6(usize),
}

/// Where a whole header that can carry a label starts.
#[inline]
fn carrier(frame: &[u8]) -> Option<Carrier> {
    let network = ethernet::network(frame).filter(|network| !network.guessed)?;
    let packet = frame.get(network.start..)?;
    if network.ethertype == ethernet::IPV6 {
        return ipv6::Ipv6::new(packet)?.is_ipv6().then_some(Carrier::V6(network.start));
    }
    let atomic = Ipv4::new(packet)?.is_ipv4() && packet[FRAGMENT..FRAGMENT + 2] == ATOMIC;
    atomic.then_some(Carrier::V4(network.start))
}

/// The frame's label, or zero if it has none.
#[inline]
pub(crate) fn read(frame: &[u8]) -> u16 {
    let at = match carrier(frame) {
        Some(Carrier::V4(start)) => start + IPV4_ID,
        Some(Carrier::V6(start)) if frame[start + 1] & 0xf == IPV6_TAG => start + IPV6_LABEL,
        _ => return 0,
    };
    u16::from_be_bytes([frame[at], frame[at + 1]])
}

/// Leaves alone a frame that cannot carry a label.
#[cold]
pub(crate) fn write(frame: &mut [u8], label: u16) {
    let label = label.to_be_bytes();
    match carrier(frame) {
        Some(Carrier::V4(start)) => {
            let Some(header) = frame[start..].first_chunk_mut::<{ ipv4::HEADER_LEN }>() else {
                return;
            };
            let sum = checksum::replace(field(header, CHECKSUM), field(header, IPV4_ID), label);
            header[IPV4_ID..IPV4_ID + 2].copy_from_slice(&label);
            header[CHECKSUM..CHECKSUM + 2].copy_from_slice(&sum);
        }
        Some(Carrier::V6(start)) => {
            frame[start + 1] = frame[start + 1] & 0xf0 | IPV6_TAG;
            frame[start + IPV6_LABEL..][..2].copy_from_slice(&label);
        }
        None => {}
    }
}

#[cfg(test)]
mod tests {
    use super::super::samples::{self, Sample};
    use super::*;

    fn v4(fragment: u16) -> Vec<u8> {
        Sample { fragment, class: 0xb9, ..Sample::v4() }.frame()
    }

    #[test]
    fn a_label_is_read_back_and_changes_nothing_else() {
        for label in [1, 0x4567, u16::MAX] {
            let [high, low] = label.to_be_bytes();
            let mut v6 = Sample { class: 0xb9, ..Sample::v6() }.frame();
            let expected = [&v6[..15], &[0x9c, high, low], &v6[18..]].concat();
            assert_eq!(read(&v6), 0);
            write(&mut v6, label);
            assert_eq!((read(&v6), &v6), (label, &expected));

            let (before, mut after) = (v4(0x4000), v4(0x4000));
            write(&mut after, label);
            assert_eq!(checksum::sum(&after[14..34]), 0xffff);
            assert!(
                (0..after.len())
                    .all(|at| [18, 19, 24, 25].contains(&at) || before[at] == after[at])
            );
            for wrap in [samples::plain, samples::in_two_tags, samples::in_pppoe] {
                let mut frame = wrap(before.clone());
                write(&mut frame, label);
                assert_eq!((read(&frame), &frame), (label, &wrap(after.clone())));
            }
        }
    }

    #[test]
    fn what_may_be_fragmented_or_is_not_surely_ip_carries_no_label() {
        let cut =
            |frame: Vec<u8>, header: usize| (0..14 + header).map(move |len| frame[..len].to_vec());
        let whole = [v4(0), v4(0x2000), v4(0x6000), v4(0x4001), samples::in_mpls(v4(0x4000))];
        for frame in
            whole.into_iter().chain(cut(v4(0x4000), 20)).chain(cut(Sample::v6().frame(), 40))
        {
            let mut after = frame.clone();
            write(&mut after, 0x1234);
            assert_eq!((read(&after), after), (0, frame));
        }
    }
}
