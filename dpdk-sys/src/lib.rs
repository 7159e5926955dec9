//! Bindings to the installed DPDK, with a C shim (`fw_*`) for its inline functions.

#![allow(unsafe_code)]

use std::mem::offset_of;

#[allow(missing_docs, nonstandard_style, unsafe_op_in_unsafe_fn, unnecessary_transmutes)]
#[allow(clippy::all, clippy::undocumented_unsafe_blocks)]
mod bindings {
    include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
}

pub use bindings::*;

/// The first cache line of an `rte_mbuf`, whose C definition wraps these fields in unions that
/// change from release to release.
#[repr(C)]
pub struct MbufHead {
    /// The start of the buffer.
    pub buf_addr: *mut u8,
    _iova: u64,
    /// Where the frame starts in the buffer.
    pub data_off: u16,
    _refcnt_segments_port: [u16; 3],
    /// Offload flags.
    pub ol_flags: u64,
    _packet_type: u32,
    /// The frame's length over all segments.
    pub pkt_len: u32,
    /// The length of this segment.
    pub data_len: u16,
    _tags_and_hash: [u16; 6],
    /// The size of the buffer.
    pub buf_len: u16,
}

const _: () = {
    assert!(offset_of!(MbufHead, buf_addr) == FW_MBUF_BUF_ADDR as usize);
    assert!(offset_of!(MbufHead, data_off) == FW_MBUF_DATA_OFF as usize);
    assert!(offset_of!(MbufHead, ol_flags) == FW_MBUF_OL_FLAGS as usize);
    assert!(offset_of!(MbufHead, pkt_len) == FW_MBUF_PKT_LEN as usize);
    assert!(offset_of!(MbufHead, data_len) == FW_MBUF_DATA_LEN as usize);
    assert!(offset_of!(MbufHead, buf_len) == FW_MBUF_BUF_LEN as usize);
};
