//! Carries DPDK's log into `tracing`, and keeps its last complaints for our own error messages.

use std::collections::VecDeque;
use std::ffi::c_char;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

const COMPLAINTS_KEPT: usize = 3;
/// Telemetry warns at every start that its old protocol, which nobody asked for, is off. The EAL
/// warns of each node and page size that has no huge pages, though one with enough will do. Each
/// bond reminds the programmer to poll it.
const HARMLESS: [&str; 3] = ["No legacy callbacks", "kB hugepages reported", "Using mode 4"];

static IS_SILENCED: AtomicBool = AtomicBool::new(false);
static COMPLAINTS: Mutex<VecDeque<String>> = Mutex::new(VecDeque::new());

pub(super) fn capture() {
    // SAFETY: `receive` lives for ever. On failure DPDK goes on writing to stderr, which will do.
    unsafe { dpdk_sys::fw_log_to(Some(receive)) };
}

/// Demotes all that follows. As it ends, DPDK frees the pages that it was told to keep, and complains of each.
pub(super) fn silence() {
    IS_SILENCED.store(true, Relaxed);
}

pub(super) fn take_complaints() -> Vec<String> {
    COMPLAINTS.lock().map(|mut complaints| complaints.drain(..).collect()).unwrap_or_default()
}

unsafe extern "C" fn receive(level: u32, text: *const c_char, len: usize) {
    // SAFETY: stdio passes its buffer and the length that is filled.
    let text = String::from_utf8_lossy(unsafe { std::slice::from_raw_parts(text.cast(), len) });
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let is_harmless =
            IS_SILENCED.load(Relaxed) || HARMLESS.iter().any(|words| line.contains(words));
        if level > dpdk_sys::RTE_LOG_WARNING || is_harmless {
            tracing::debug!(target: "dpdk", "{line}");
            continue;
        }
        tracing::warn!(target: "dpdk", "{line}");
        if level <= dpdk_sys::RTE_LOG_ERR
            && let Ok(mut complaints) = COMPLAINTS.lock()
        {
            if complaints.len() == COMPLAINTS_KEPT {
                complaints.pop_front();
            }
            complaints.push_back(line.to_owned());
        }
    }
}
