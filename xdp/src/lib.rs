//! AF_XDP sockets, and the kernel's path that takes over when they are not served. No DPDK.
//!
//! A [`Hook`] is our XDP program on one [`Nic`]. It gives frames to the sockets until the deadline in
//! its [`Gate`], and after that to Linux. If the hook is wired to a peer, Linux sends them out of that.
//! All of it lives in the kernel, so it outlasts the process that set it up.

mod gate;
mod hook;
#[allow(unsafe_code)]
mod mapping;
#[allow(unsafe_code)]
mod nic;
mod options;
mod program;
#[allow(unsafe_code)]
mod ring;
#[allow(unsafe_code)]
mod socket;
mod tuning;

use std::fmt::Display;
use std::io;

pub use gate::{Gate, now_ns};
pub use hook::{Hook, Occupant};
pub use nic::{Channels, Nic};
pub use options::Options;
pub use socket::{Frame, Receiver, RingSizes, Sender, Socket, Umem};

/// Says which step failed. `step` completes "cannot".
fn cannot<E: Display>(step: impl Display) -> impl FnOnce(E) -> io::Error {
    move |error| io::Error::other(format!("cannot {step}: {error:#}"))
}

fn checked(code: libc::c_int) -> io::Result<libc::c_int> {
    if code < 0 { Err(io::Error::last_os_error()) } else { Ok(code) }
}
