//! Safe owners of DPDK's objects. Each holds what it depends on, so they close in the right order.

mod abilities;
mod clock;
mod counters;
mod eal;
mod ethdev;
mod filters;
mod line;
mod loans;
mod log;
mod mbuf;
mod pool;
mod port;
mod probed;
mod queue;
mod sockets;

pub(crate) use abilities::Abilities;
pub(crate) use clock::Clock;
pub use counters::DeviceCounters;
pub(crate) use eal::Eal;
pub(crate) use mbuf::{Flag, Mbuf, free_all};
pub(crate) use pool::{BufferShape, Pool};
pub use port::MemberStatus;
pub(crate) use port::{Port, Readmission};
pub(crate) use probed::{PortSetup, Probed, Started};
pub(crate) use queue::{BURST, RxQueue, TxQueue, push_within_capacity};
pub(crate) use sockets::ProbedSockets;

/// The outcome of a driver's call that returns a negative errno. `step` completes "could not".
fn checked(step: &str, code: i32) -> Result<(), crate::Error> {
    if code >= 0 {
        return Ok(());
    }
    Err(crate::Error::new(
        format!("the driver could not {step}: {}", failure(code)),
        "check the port's `device` and `mtu` against that driver's page in DPDK's NIC guide",
    ))
}

/// What a failed call said: its errno, and DPDK's own last complaints.
fn failure(errno: i32) -> String {
    let error = std::io::Error::from_raw_os_error(errno.abs());
    match log::take_complaints() {
        complaints if complaints.is_empty() => error.to_string(),
        complaints => complaints.join("; "),
    }
}

/// [`failure`] for a call that sets `rte_errno`.
fn last_failure() -> String {
    // SAFETY: reads a thread-local.
    failure(unsafe { dpdk_sys::fw_errno() })
}

/// Text for C. A file can hold a NUL by an escape; no device or option has one in its name.
fn c_string(text: &str) -> std::ffi::CString {
    std::ffi::CString::new(text.replace('\0', "\u{fffd}")).expect("no NUL is left")
}
