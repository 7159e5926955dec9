//! What MLC and CC share. Both are power-drop schemes of some index l: a flow with the share s of
//! the link loses a packet with a probability of about h·s^(l-1), and a control law moves h.

mod chances;
mod law;
mod meter;

pub(crate) use chances::Chances;
pub(crate) use law::{Control, Law};
pub(crate) use meter::Meter;

use crate::queue::Queue;

/// Whether a signal may be a mark. With the queue half full, marks have not worked: a flood can
/// set ECT and never slow down.
#[inline]
pub(crate) fn may_mark<H>(queue: &Queue<H>) -> bool {
    queue.backlog.packets <= queue.link.limit_packets / 2
        && queue.backlog.bytes <= queue.link.limit_bytes / 2
}
