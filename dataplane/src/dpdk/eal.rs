//! DPDK's Environment Abstraction Layer.

use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use dpdk_sys as sys;

use super::clock::Reading;
use super::{c_string, checked, last_failure, log};
use crate::Error;

/// Proof that DPDK is running. It can start once in a process.
#[derive(Debug)]
pub(crate) struct Eal {
    /// For every [`Clock`](super::Clock).
    pub(super) nanos_per_cycle: u64,
}

impl Eal {
    /// Starts DPDK, which pins the calling thread; threads that it starts later inherit the pin.
    pub(crate) fn start(args: &[String]) -> Result<Arc<Self>, Error> {
        log::capture();
        let before = Reading::take();
        // DPDK keeps pointers into its arguments.
        let args = std::iter::once("fairway").chain(args.iter().map(String::as_str));
        let argv = Vec::leak(
            args.map(|arg| c_string(arg).into_raw()).chain([std::ptr::null_mut()]).collect(),
        );
        // SAFETY: `argv` is a null-terminated array of C strings that lives for ever. A second call fails.
        if unsafe { sys::rte_eal_init(argv.len() as i32 - 1, argv.as_mut_ptr()) } < 0 {
            return Err(Error::new(
                format!("DPDK could not start: {}", last_failure()),
                "check `args` in the [eal] table, and that no other process uses the same --file-prefix",
            ));
        }
        log::take_complaints();
        // SAFETY: the EAL is running.
        checked("report resets", unsafe { sys::fw_watch_failures() })?;
        Ok(Arc::new(Self { nanos_per_cycle: before.nanos_per_cycle() }))
    }

    pub(crate) fn version(&self) -> String {
        // SAFETY: returns a static C string.
        unsafe { CStr::from_ptr(sys::rte_version()) }.to_string_lossy().into_owned()
    }

    /// Runs the drivers' own watchdogs, as ena has one. Call it from [`as_lcore`](Self::as_lcore).
    pub(crate) fn run_timers(&self) {
        // SAFETY: the EAL is running.
        unsafe { sys::fw_run_timers() };
    }

    /// Call it after a NIC is probed anew. If VFIO had no device left, DPDK has mapped all its pages
    /// for DMA again, in a few large pieces. To free one page would then unmap a whole piece, or nothing.
    pub(super) fn keep_pages(&self) {
        // SAFETY: the EAL is running.
        unsafe { sys::fw_keep_pages() };
    }

    /// Runs `work` as one of DPDK's cores, which gives the thread its own cache in every pool.
    pub(crate) fn as_lcore<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the EAL is running. A thread that is refused still works, without a cache.
        if unsafe { sys::rte_thread_register() } < 0 {
            tracing::warn!("DPDK has no core number left for this thread, which will be slow");
        }
        let result = work();
        // SAFETY: as above; it does nothing for a thread that is not registered.
        unsafe { sys::rte_thread_unregister() };
        result
    }
}

impl Drop for Eal {
    fn drop(&mut self) {
        // SAFETY: returns a static C string.
        let directory = unsafe { CStr::from_ptr(sys::rte_eal_get_runtime_dir()) };
        let directory = PathBuf::from(OsStr::from_bytes(directory.to_bytes()));
        log::silence();
        // SAFETY: every owner of a DPDK object holds an `Arc<Eal>`, so none is left.
        unsafe { sys::rte_eal_cleanup() };
        // DPDK removes its telemetry socket only at exit, and never the directory.
        let _ = std::fs::remove_file(directory.join("dpdk_telemetry.v2"));
        let _ = std::fs::remove_dir(directory);
    }
}
