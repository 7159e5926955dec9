//! What some virtual devices need and do not report.

use super::pcap;
use crate::wire::ethernet;
use crate::{Device, Port};

/// The header of a slot in a packet socket's ring, and the gap that aligns the frame behind it.
const AF_PACKET_SLOT_HEADER: u16 = 80;
/// Only the transmit ring is used; see `interface`.
const AF_PACKET_SLOTS: u32 = 512;
const AF_XDP_RING_BUFFERS: usize = 2 * 2048;
/// Makes a buffer fill one page with its headers. net_af_xdp shows the kernel a pool as if it had no
/// gaps, so that the last buffers of any other are out of its reach, and none may cross a page.
const AF_XDP_ROOM: u16 = 4096 - 64 - 128 - 128;
/// Many NICs count their buffers in kibibytes.
const ROOM_STEP: u16 = 1024;

fn number(device: &Device, key: &str) -> Option<u16> {
    device.arguments(key).last()?.parse().ok()
}

/// The buffer that holds any frame that the port's device may write.
pub(super) fn frame_room(port: &Port) -> u16 {
    if port.device.is_virtual("af_xdp") {
        return AF_XDP_ROOM;
    }
    let frame = port.mtu + (ethernet::HEADER_LEN + ethernet::MOST_TAGS * ethernet::TAG_LEN) as u16;
    let room = (frame + AF_PACKET_SLOT_HEADER).next_multiple_of(ROOM_STEP).max(2 * ROOM_STEP);
    // net_af_packet fills a buffer up to its slot size, and net_null claims its `size`, both unchecked.
    [number(&port.device, "framesz"), number(&port.device, "size")]
        .into_iter()
        .flatten()
        .fold(room, u16::max)
        .min(65_000)
}

/// The device's arguments, with the ring that its MTU needs: net_af_packet silently frees a frame
/// that is longer than its slots.
pub(super) fn devargs(port: &Port) -> String {
    let mut devargs = port.device.devargs().to_owned();
    let is_set = |key| port.device.arguments(key).next().is_some();
    if port.device.is_virtual("af_packet")
        && !["framesz", "blocksz", "framecnt"].into_iter().any(is_set)
    {
        let slot = u32::from(frame_room(port));
        devargs += &format!(
            ",framesz={slot},blocksz={},framecnt={AF_PACKET_SLOTS}",
            (slot * 8).next_multiple_of(4096)
        );
    }
    devargs
}

/// Whether the device takes buffers from outside DPDK's memory.
pub(super) fn takes_packed_buffers(device: &Device) -> bool {
    ["af_packet", "af_xdp", "null", "pcap", "ring", "tap"]
        .iter()
        .any(|driver| device.is_virtual(driver))
}

/// Whether the driver reports 1500 and yet carries whatever its kernel interface does.
pub(super) fn misreports_mtu(device: &Device) -> bool {
    device.is_virtual("af_packet")
}

/// The receive queues that the device's arguments make. Each has traffic of its own, so all must be polled.
pub(super) fn named_rx_queues(device: &Device) -> Option<usize> {
    let sources = ["rx_pcap", "rx_iface", "rx_iface_in"]
        .iter()
        .map(|key| device.arguments(key).count())
        .sum();
    number(device, "qpairs").map(usize::from).or(Some(sources)).filter(|&queues| queues > 0)
}

/// The most buffers that the driver fails to free when it closes: net_af_xdp leaves those in its
/// fill and completion rings.
pub(super) fn buffers_never_returned(device: &Device) -> usize {
    let queues = usize::from(number(device, "queue_count").unwrap_or(1));
    if device.is_virtual("af_xdp") { queues * AF_XDP_RING_BUFFERS } else { 0 }
}

/// The buffers that the driver keeps for itself: net_pcap's `infinite_rx` holds its whole file.
pub(super) fn buffers_kept(device: &Device) -> usize {
    if number(device, "infinite_rx").unwrap_or(0) == 0 {
        return buffers_never_returned(device);
    }
    // If a file cannot be read, the driver says why.
    device.arguments("rx_pcap").filter_map(pcap::count_packets).sum()
}
