//! What MLC and CC share. Both are power-drop schemes of some index l: a flow with the share s of
//! the link loses a packet with a probability of about h·s^(l-1), and a control law moves h.

mod chances;
mod law;
mod meter;

pub(crate) use chances::Chances;
pub(crate) use law::{Control, Law};
pub(crate) use meter::Meter;

use crate::queue::Queue;

/// Whether the queue is over half full. Signals are then drops, since marks have not worked: a
/// flood can set ECT and never slow down.
#[inline]
pub(crate) fn backed_up<H>(queue: &Queue<H>) -> bool {
    queue.backlog.packets > queue.link.limit_packets / 2
        || queue.backlog.bytes > queue.link.limit_bytes / 2
}
