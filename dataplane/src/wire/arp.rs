//! ARP for IPv4 over Ethernet (RFC 826).

use std::net::Ipv4Addr;

use super::ethernet::{self, HEADER_LEN, Mac};
use super::field;

const LEN: usize = HEADER_LEN + 28;
/// Ethernet, IPv4, their address lengths, and the operation.
const REQUEST: [u8; 8] = [0, 1, 8, 0, 6, 4, 0, 1];
const REPLY: u8 = 2;
const SENDER: usize = HEADER_LEN + 8;
const TARGET: usize = SENDER + 10;

/// Turns a request for one of the router's own addresses into its reply. Returns whether it did.
pub(crate) fn answer(frame: &mut [u8], mac: Mac, is_own: impl Fn(Ipv4Addr) -> bool) -> bool {
    let Some(frame) = frame.first_chunk_mut::<LEN>() else { return false };
    let (asker, wanted): (Mac, [u8; 4]) = (field(frame, SENDER), field(frame, TARGET + 6));
    if field(frame, HEADER_LEN) != REQUEST || ethernet::is_group(&asker) || !is_own(wanted.into()) {
        return false;
    }
    frame.copy_within(SENDER..TARGET, TARGET);
    frame[..6].copy_from_slice(&asker);
    frame[6..12].copy_from_slice(&mac);
    frame[SENDER - 1] = REPLY;
    frame[SENDER..SENDER + 6].copy_from_slice(&mac);
    frame[SENDER + 6..TARGET].copy_from_slice(&wanted);
    true
}
