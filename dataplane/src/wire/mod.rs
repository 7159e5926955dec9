//! Views of packet headers. All of it is safe code over byte slices, and knows nothing of policy.

pub(crate) mod arp;
pub(crate) mod checksum;
pub(crate) mod columns;
pub(crate) mod control;
pub(crate) mod ethernet;
pub(crate) mod flow;
pub(crate) mod fragments;
pub(crate) mod ip;
pub(crate) mod ipv4;
pub(crate) mod ipv6;
pub(crate) mod label;
pub(crate) mod offload;
mod pseudowire;
pub(crate) mod routing;
#[cfg(any(test, feature = "workloads"))]
pub(crate) mod samples;
pub(crate) mod segment;
#[cfg(test)]
pub(crate) mod tests;
mod tunnel;
pub(crate) mod tuple;

/// The `N` bytes at `at`, if they are all there.
#[inline(always)]
pub(crate) fn bytes_at<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..at + N)?.try_into().ok()
}

/// A field of a header that is known to be whole.
#[inline(always)]
fn field<const N: usize, const LEN: usize>(header: &[u8; LEN], at: usize) -> [u8; N] {
    std::array::from_fn(|index| header[at + index])
}

#[inline(always)]
fn be16_at(bytes: &[u8], at: usize) -> Option<u16> {
    bytes_at(bytes, at).map(u16::from_be_bytes)
}
