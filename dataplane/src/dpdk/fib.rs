//! DPDK's longest-prefix-match tables. A prefix maps to a number below 2^31; no match gives 0.

use std::ptr::NonNull;
use std::sync::Arc;

use dpdk_sys as sys;
use ipnet::{Ipv4Net, Ipv6Net};

use super::{Eal, failure, last_failure};

/// How much a table can hold.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FibSize {
    pub(crate) routes: usize,
    /// Blocks of 256 entries. A prefix needs one for each byte past its third, unless it shares it.
    pub(crate) blocks: usize,
}

impl FibSize {
    /// An upper bound on the table's memory: its first level, its blocks, and two tree nodes a route.
    pub(crate) fn bytes(self) -> usize {
        (66 << 20) + self.blocks * 1028 + self.routes * 2 * 208
    }
}

fn added(code: i32) -> Result<(), String> {
    if code < 0 { Err(failure(code)) } else { Ok(()) }
}

#[derive(Debug)]
pub(crate) struct Fib4 {
    raw: NonNull<sys::rte_fib>,
    _eal: Arc<Eal>,
}

// SAFETY: lookups only read, and changes need `&mut`.
unsafe impl Send for Fib4 {}
// SAFETY: as above.
unsafe impl Sync for Fib4 {}

impl Fib4 {
    pub(crate) fn new(eal: &Arc<Eal>, size: FibSize) -> Result<Self, String> {
        let mut conf = sys::rte_fib_conf {
            type_: sys::RTE_FIB_DIR24_8,
            max_routes: size.routes as i32,
            ..Default::default()
        };
        conf.__bindgen_anon_1.dir24_8.nh_sz = sys::RTE_FIB_DIR24_8_4B;
        conf.__bindgen_anon_1.dir24_8.num_tbl8 = size.blocks as u32;
        // SAFETY: the EAL is running, and DPDK copies the name and settings.
        let raw = unsafe { sys::rte_fib_create(c"fairway4".as_ptr(), -1, &mut conf) };
        NonNull::new(raw).map(|raw| Self { raw, _eal: eal.clone() }).ok_or_else(last_failure)
    }

    pub(crate) fn insert(&mut self, prefix: Ipv4Net, value: u32) -> Result<(), String> {
        // SAFETY: the table is alive, and nobody reads it meanwhile.
        added(unsafe {
            sys::rte_fib_add(
                self.raw.as_ptr(),
                prefix.network().into(),
                prefix.prefix_len(),
                value.into(),
            )
        })
    }

    /// Looks up as many of `addresses`, in host order, as `values` has room for.
    #[inline]
    pub(crate) fn lookup(&self, addresses: &[u32], values: &mut [u64]) {
        let count = addresses.len().min(values.len()) as i32;
        // SAFETY: both arrays hold `count` items, and DPDK only reads the addresses.
        unsafe {
            sys::rte_fib_lookup_bulk(
                self.raw.as_ptr(),
                addresses.as_ptr().cast_mut(),
                values.as_mut_ptr(),
                count,
            )
        };
    }
}

impl Drop for Fib4 {
    fn drop(&mut self) {
        // SAFETY: this is the table's last use.
        unsafe { sys::rte_fib_free(self.raw.as_ptr()) }
    }
}

#[derive(Debug)]
pub(crate) struct Fib6 {
    raw: NonNull<sys::rte_fib6>,
    _eal: Arc<Eal>,
}

// SAFETY: lookups only read, and changes need `&mut`.
unsafe impl Send for Fib6 {}
// SAFETY: as above.
unsafe impl Sync for Fib6 {}

impl Fib6 {
    pub(crate) fn new(eal: &Arc<Eal>, size: FibSize) -> Result<Self, String> {
        let mut conf = sys::rte_fib6_conf {
            type_: sys::RTE_FIB6_TRIE,
            max_routes: size.routes as i32,
            ..Default::default()
        };
        conf.__bindgen_anon_1.trie.nh_sz = sys::RTE_FIB6_TRIE_4B;
        conf.__bindgen_anon_1.trie.num_tbl8 = size.blocks as u32;
        // SAFETY: the EAL is running, and DPDK copies the name and settings.
        let raw = unsafe { sys::rte_fib6_create(c"fairway6".as_ptr(), -1, &mut conf) };
        NonNull::new(raw).map(|raw| Self { raw, _eal: eal.clone() }).ok_or_else(last_failure)
    }

    pub(crate) fn insert(&mut self, prefix: Ipv6Net, value: u32) -> Result<(), String> {
        let address = prefix.network().octets();
        // SAFETY: the table is alive, nobody reads it meanwhile, and the address has 16 bytes.
        added(unsafe {
            sys::fw_fib6_add(self.raw.as_ptr(), address.as_ptr(), prefix.prefix_len(), value.into())
        })
    }

    /// Looks up as many of `addresses` as `values` has room for.
    #[inline]
    pub(crate) fn lookup(&self, addresses: &[[u8; 16]], values: &mut [u64]) {
        let count = addresses.len().min(values.len()) as i32;
        // SAFETY: both arrays hold `count` items, and DPDK only reads the addresses.
        unsafe {
            sys::fw_fib6_lookup(
                self.raw.as_ptr(),
                addresses.as_ptr().cast(),
                values.as_mut_ptr(),
                count,
            )
        };
    }
}

impl Drop for Fib6 {
    fn drop(&mut self) {
        // SAFETY: this is the table's last use.
        unsafe { sys::rte_fib6_free(self.raw.as_ptr()) }
    }
}
