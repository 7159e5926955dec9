//! What some virtual devices need and do not report.

use aqm::Rate;

use super::pcap;
use crate::dpdk::ProbedSockets;
use crate::interface::Socket;
use crate::wire::ethernet;
use crate::{Device, Port, Rings};

/// The header of a slot in a packet socket's ring, and the gap that aligns the frame behind it.
const AF_PACKET_SLOT_HEADER: u16 = 80;
/// Only the transmit ring is used; see `interface`.
const AF_PACKET_SLOTS: u16 = 512;
const AF_XDP_RING_BUFFERS: usize = 2 * 2048;
/// Makes a buffer fill one page with its headers. net_af_xdp shows the kernel a pool as if it had no
/// gaps, so that the last buffers of any other are out of its reach, and none may cross a page.
const AF_XDP_ROOM: u16 = 4096 - 64 - 128 - 128;
const MEMIF_SPEED: Rate = Rate(100_000_000_000);
/// Many NICs count their buffers in kibibytes.
const ROOM_STEP: u16 = 1024;

fn number(device: &Device, key: &str) -> Option<u16> {
    device.arguments(key).last()?.parse().ok()
}

/// The buffer that holds any frame that the port's devices may write.
pub(super) fn frame_room(port: &Port) -> u16 {
    port.device.parts().iter().map(|device| room_of(device, port.mtu)).max().unwrap_or_default()
}

fn room_of(device: &Device, mtu: u16) -> u16 {
    if device.is_virtual("af_xdp") {
        return AF_XDP_ROOM;
    }
    let frame = mtu + (ethernet::HEADER_LEN + ethernet::MAX_TAGS * ethernet::TAG_LEN) as u16;
    let room = (frame + AF_PACKET_SLOT_HEADER).next_multiple_of(ROOM_STEP).max(2 * ROOM_STEP);
    // net_af_packet fills a buffer up to its slot size, and net_null claims its `size`, both unchecked.
    [number(device, "framesz"), number(device, "size")]
        .into_iter()
        .flatten()
        .fold(room, u16::max)
        .min(65_000)
}

/// The arguments that a device needs and was not given.
pub(super) fn missing_arguments(device: &Device, mtu: u16, rings: Rings) -> String {
    let lacks = |keys: &[&str]| keys.iter().all(|key| device.arguments(key).next().is_none());
    if device.is_virtual("af_packet") && lacks(&["framesz", "blocksz", "framecnt"]) {
        // It silently frees a frame that is longer than its slots.
        let slot = u32::from(room_of(device, mtu));
        let block = (slot * 8).next_multiple_of(4096);
        let slots = rings.tx.unwrap_or(AF_PACKET_SLOTS);
        format!(",framesz={slot},blocksz={block},framecnt={slots}")
    } else if device.is_virtual("af_xdp") && lacks(&["queue_count", "start_queue"]) {
        // DPDK's driver would read only the first, and leave the other queues' frames to Linux.
        let nic = device.interfaces().next().and_then(|name| xdp::Nic::named(name).ok());
        format!(",queue_count={}", nic.map_or(1, |nic| nic.channels().rx))
    } else {
        String::new()
    }
}

/// The speed of the interface that a device attaches to, if Linux knows it.
pub(super) fn kernel_speed(device: &Device) -> Option<Rate> {
    Socket::open(device.interfaces().next()?).ok()?.speed()
}

/// A virtual device's speed, as far as that is known before DPDK starts.
pub(super) fn nominal_speed(device: &Device) -> Rate {
    if device.is_virtual("memif") { MEMIF_SPEED } else { kernel_speed(device).unwrap_or(Rate(0)) }
}

/// Whether the device takes buffers from outside DPDK's memory.
pub(super) fn takes_packed_buffers(device: &Device) -> bool {
    let drivers = ["af_packet", "af_xdp", "null", "pcap", "ring", "tap"];
    device.parts().iter().all(|part| drivers.iter().any(|driver| part.is_virtual(driver)))
}

/// Whether the driver reports 1500 and yet carries whatever its kernel interface does.
pub(super) fn misreports_mtu(device: &Device) -> bool {
    device.is_virtual("af_packet")
}

/// The receive queues that the device's arguments make. Each has traffic of its own, so all must be polled.
pub(super) fn named_rx_queues(device: &Device) -> Option<usize> {
    if device.is_bond() {
        return device.parts().iter().filter_map(named_rx_queues).max();
    }
    let sources = ["rx_pcap", "rx_iface", "rx_iface_in"]
        .iter()
        .map(|key| device.arguments(key).count())
        .sum();
    let count = number(device, "qpairs").or(number(device, "queue_count"));
    count.map(usize::from).or(Some(sources)).filter(|&queues| queues > 0)
}

/// The most buffers that the driver fails to free when it closes: net_af_xdp leaves those in its
/// fill and completion rings.
pub(super) fn buffers_never_returned(device: &Device) -> usize {
    let queues = usize::from(number(device, "queue_count").unwrap_or(1));
    if device.is_virtual("af_xdp") { queues * AF_XDP_RING_BUFFERS } else { 0 }
}

/// The buffers that the driver keeps for itself: net_pcap's `infinite_rx` holds its whole file.
pub(super) fn buffers_kept(device: &Device) -> usize {
    if let Some(interface) = device.interfaces().next().filter(|_| device.is_virtual("af_xdp")) {
        let queues = usize::from(number(device, "queue_count").unwrap_or(1));
        return queues * ProbedSockets::buffers_held(interface).max(AF_XDP_RING_BUFFERS);
    }
    if number(device, "infinite_rx").unwrap_or(0) == 0 {
        return 0;
    }
    // If a file cannot be read, the driver says why.
    device.arguments("rx_pcap").filter_map(pcap::count_packets).sum()
}
