//! Finds IP behind an MPLS label stack, which does not name its payload.
//!
//! That is IP itself, or an Ethernet frame with or without a control word (RFC 4448). A MAC can start
//! as an IP header or a control word does, so the readings are tried from the best proven.

use super::ethernet::{self, ARP, IPV4, IPV6, Network, PPPOE_DISCOVERY, PPPOE_SESSION};
use super::ip::Ip;

const CONTROL_WORD_LEN: usize = 4;

/// What follows a control word. `None` if it has a sequence number, since the far end would then
/// drop each packet that another flow's has overtaken.
pub(super) fn behind_control_word(payload: &[u8]) -> Option<&[u8]> {
    matches!(payload, [0..0x10, _, 0, 0, ..]).then(|| &payload[CONTROL_WORD_LEN..])
}

/// The IP packet of a frame whose labels end at `start`.
pub(super) fn network(frame: &[u8], start: usize) -> Option<Network> {
    let payload = frame.get(start..)?;
    let packet = |it: &Network| Ip::of_type(it.ethertype, frame.get(it.start..)?);
    let is_plausible = |it: &Network| packet(it).is_some_and(Ip::is_plausible);
    let in_frame = |inner: &[u8]| {
        let (link, (ethertype, start)) = (frame.len() - inner.len(), ethernet::payload(inner)?);
        Some(Network { ethertype, start: link + start, link, guessed: true })
    };
    let frames = [in_frame(payload), behind_control_word(payload).and_then(in_frame)];
    let bare = match payload.first()? >> 4 {
        4 => Some(IPV4),
        6 => Some(IPV6),
        _ => None,
    };
    let bare = bare.map(|ethertype| Network { ethertype, start, link: 0, guessed: true });
    let is_other_frame = || {
        ethernet::skip_tags(payload)
            .is_some_and(|(kind, _)| [ARP, PPPOE_DISCOVERY, PPPOE_SESSION].contains(&kind))
    };
    (frames.into_iter().chain([bare]).flatten().find(is_plausible))
        // Its length is wrong, which must not hide it. A capture may have cut it short, too.
        .or_else(|| frames.into_iter().flatten().find(|it| packet(it).is_some()))
        .or_else(|| bare.filter(|_| !is_other_frame()))
}

#[cfg(test)]
mod tests {
    use super::super::samples::{self, Sample};
    use super::*;

    fn in_pseudowire(control_word: &[u8], first_mac_byte: u8, mut inner: Vec<u8>) -> Vec<u8> {
        inner[0] = first_mac_byte;
        samples::in_mpls([&[2; 14], control_word, &inner].concat())
    }

    #[test]
    fn ip_is_found_in_a_pseudowire_whatever_the_mac_starts_with() {
        let tagged_pppoe = |frame| samples::in_two_tags(samples::in_pppoe(frame));
        let wraps: [fn(_) -> _; 3] = [samples::plain, samples::in_two_tags, tagged_pppoe];
        for (sample, wrap) in [Sample::v4(), Sample::v6()].map(|it| wraps.map(|w| (it, w))).concat()
        {
            for (control_word, first) in (0..=255).flat_map(|it| [(&[][..], it), (&[0; 4], it)]) {
                let (plain, inner) = (sample.frame(), wrap(sample.frame()));
                let mut frame = in_pseudowire(control_word, first, inner.clone());
                let found = ethernet::network(&frame).unwrap();
                assert_eq!((&frame[found.start..], found.guessed), (&plain[14..], true));
                assert_eq!(frame.len() - found.link, inner.len());
                frame.extend([0; 40]);
                assert_eq!(ethernet::network(&frame), Some(found));
                (0..frame.len()).for_each(|len| _ = ethernet::Tags::of(&frame[..len]));
            }
        }
    }

    #[test]
    fn arp_and_a_pseudowire_with_sequence_numbers_are_not_taken_for_ip() {
        let arp = [&[2; 12][..], &ARP.to_be_bytes(), &[0; 46]].concat();
        for first in 0..=255 {
            assert_eq!(ethernet::network(&in_pseudowire(&[], first, arp.clone())), None);
        }
        assert_eq!(ethernet::network(&in_pseudowire(&[0, 0, 0, 7], 2, Sample::v4().frame())), None);
    }
}
