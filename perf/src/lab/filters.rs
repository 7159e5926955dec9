//! Classic BPF for the lab's sockets.

use nix::libc::{
    BPF_ABS, BPF_B, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, SKF_AD_OFF,
    SKF_AD_RANDOM,
};
use socket2::SockFilter;

/// The ACKs that cross the router are sent to this address, which no host has. So the sender's
/// stack gets them only from the delay line.
pub(super) const ACK_MAC: [u8; 6] = [2, 0, 0, 0, 0, 0xfe];

/// Keeps a packet if what `load` reads at `place` compares with `value` as `wanted`.
fn program(
    (load, place): (u32, u32),
    (comparison, value): (u32, u32),
    wanted: bool,
) -> [SockFilter; 4] {
    let step = |code: u32, jumps: [bool; 2], operand| {
        SockFilter::new(code as u16, jumps[0].into(), jumps[1].into(), operand)
    };
    [
        step(BPF_LD | load | BPF_ABS, [false; 2], place),
        step(BPF_JMP | comparison | BPF_K, [!wanted, wanted], value),
        step(BPF_RET | BPF_K, [false; 2], u32::MAX),
        step(BPF_RET | BPF_K, [false; 2], 0),
    ]
}

/// Keeps only the frames of those ACKs, or only the others.
pub(super) fn acks(are_wanted: bool) -> [SockFilter; 4] {
    program((BPF_B, 5), (BPF_JEQ, ACK_MAC[5].into()), are_wanted)
}

/// Loses each packet with this `chance`.
pub(super) fn lossy(chance: f64) -> [SockFilter; 4] {
    let random = (SKF_AD_OFF + SKF_AD_RANDOM).cast_unsigned();
    program((BPF_W, random), (BPF_JGE, (chance * f64::from(u32::MAX)) as u32), true)
}
