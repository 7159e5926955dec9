//! Cutting an IPv4 packet to fit a link (RFC 791, section 3.2).

use super::checksum;
use super::ipv4::{CHECKSUM, FRAGMENT, HEADER_LEN, Ipv4, TOTAL_LEN};
use crate::DropReason;

const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;
const OFFSET_UNIT: usize = 8;
const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
/// Set in the type of an option that every fragment carries.
const COPIED: u8 = 0x80;

pub(crate) struct Fragments<'a> {
    header: &'a [u8],
    payload: &'a [u8],
    /// The packet's own flags and offset, since it may be a fragment already.
    place: u16,
    /// The payload of each but the last.
    step: usize,
}

impl<'a> Fragments<'a> {
    /// Takes a checked packet of either family, and an MTU of at least 68.
    pub(crate) fn of(packet: &'a [u8], mtu: usize) -> Result<Self, DropReason> {
        let view = Ipv4::new(packet).filter(|view| view.is_ipv4()).ok_or(DropReason::TooBig)?;
        let (header, payload) = packet[..view.total_len()].split_at(view.header_len());
        let place = u16::from_be_bytes([header[FRAGMENT], header[FRAGMENT + 1]]);
        if place & DONT_FRAGMENT != 0 {
            return Err(DropReason::TooBig);
        }
        if usize::from(place & OFFSET) * OFFSET_UNIT + payload.len() > usize::from(u16::MAX) {
            return Err(DropReason::BadLength);
        }
        Ok(Self { header, payload, place, step: (mtu - header.len()) / OFFSET_UNIT * OFFSET_UNIT })
    }

    pub(crate) fn count(&self) -> usize {
        self.payload.len().div_ceil(self.step)
    }

    /// Writes one fragment at the start of `room`, which holds an MTU. Returns its length.
    pub(crate) fn write(&self, index: usize, room: &mut [u8]) -> usize {
        let start = index * self.step;
        let payload = &self.payload[start..self.payload.len().min(start + self.step)];
        let len = self.header.len() + payload.len();
        let (header, body) = room[..len].split_at_mut(self.header.len());
        header.copy_from_slice(self.header);
        body.copy_from_slice(payload);
        if index > 0 {
            blank_uncopied(&mut header[HEADER_LEN..]);
        }
        let more = if index + 1 < self.count() { MORE_FRAGMENTS } else { 0 };
        let place = (self.place + (start / OFFSET_UNIT) as u16) | more;
        for (at, value) in [(TOTAL_LEN, len as u16), (FRAGMENT, place), (CHECKSUM, 0)] {
            header[at..at + 2].copy_from_slice(&value.to_be_bytes());
        }
        let sum = !checksum::sum(header);
        header[CHECKSUM..CHECKSUM + 2].copy_from_slice(&sum.to_ne_bytes());
        len
    }
}

fn blank_uncopied(mut options: &mut [u8]) {
    loop {
        let len = match *options {
            [] | [END_OF_OPTIONS, ..] => return,
            [NO_OPERATION, ..] | [_] => 1,
            [_, len, ..] => usize::from(len).clamp(2, options.len()),
        };
        let option;
        (option, options) = options.split_at_mut(len);
        if option[0] & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::samples::Sample;
    use super::*;

    #[test]
    fn a_fragment_is_cut_again_and_only_the_first_part_keeps_every_option() {
        let options = [7, 3, 4, NO_OPERATION, 0x94, 4, 0, 0];
        let sample = Sample { extensions: &options, fragment: 100, ..Sample::v4() };
        let whole = &sample.frame()[14..];
        let fragments = Fragments::of(whole, 47).unwrap();
        let parts: Vec<_> = (0..fragments.count())
            .map(|index| {
                let mut room = [0; 47];
                let len = fragments.write(index, &mut room);
                assert_eq!(Ipv4::new(&room[..len]).unwrap().check(), Ok(()));
                room[..len].to_vec()
            })
            .collect();
        assert_eq!([&parts[0][6..8], &parts[1][6..8]], [[0x20, 100], [0, 102]]);
        assert_eq!([&parts[0][20..28], &parts[1][20..28]], [options, [1, 1, 1, 1, 0x94, 4, 0, 0]]);
        assert_eq!([&parts[0][28..], &parts[1][28..]].concat(), whole[28..]);
    }

    #[test]
    fn what_may_not_be_cut_is_refused() {
        let refusal = |sample: Sample| Fragments::of(&sample.frame()[14..], 40).err();
        let with = |fragment| Sample { fragment, ..Sample::v4() };
        assert_eq!(refusal(Sample::v6()), Some(DropReason::TooBig));
        assert_eq!(refusal(with(DONT_FRAGMENT)), Some(DropReason::TooBig));
        assert_eq!(refusal(with(OFFSET)), Some(DropReason::BadLength));
    }
}
