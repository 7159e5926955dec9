//! The settings that an interface needs, and what they were before.
//!
//! A driver may reset its link for any of these, so each is written only if it differs.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, io};

use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

use crate::{Nic, cannot};

/// These take tags out of frames, drop frames by their tags, or merge frames for good.
/// [`Saved`] has a bit for each, so add only at the end.
const OFFLOADS: [&str; 6] = [
    "rx-vlan-hw-parse",
    "rx-vlan-stag-hw-parse",
    "rx-vlan-filter",
    "rx-vlan-stag-filter",
    "rx-lro",
    "rx-gro-hw",
];
/// The first two of those.
const TAG_STRIPPING: u32 = 0b11;
/// With these, a NIC raises no interrupts while it is polled. Its timer takes over after 200 µs.
const DEFERRAL: [(&str, u32); 2] = [("napi_defer_hard_irqs", 2), ("gro_flush_timeout", 200_000)];
/// Two VLAN tags, which not every driver allows beyond the MTU.
const TAG_ROOM: u32 = 8;

/// An interface's settings as they were found. It lies in the gate, and so outlasts the process.
#[derive(Debug, Default)]
#[repr(C)]
pub(crate) struct Saved {
    offloads: AtomicU32,
    was_promiscuous: AtomicU32,
    has_deferral: AtomicU32,
    deferral: [AtomicU32; 2],
    // These are saved when the interface is wired.
    mtu: AtomicU32,
    was_up: AtomicU32,
    disable_ipv6: AtomicU32,
}

fn read_number(path: &Path) -> io::Result<u32> {
    fs::read_to_string(path)?.trim().parse().map_err(io::Error::other)
}

fn write_number(path: &Path, number: u32) -> io::Result<()> {
    if read_number(path).is_ok_and(|old| old == number) {
        return Ok(());
    }
    fs::write(path, number.to_string()).map_err(cannot(format!("write {}", path.display())))
}

/// Runs `work` on the interface's folder in sysfs. `/sys` shows the network namespace that mounted
/// it, where the same name may be another interface, so this mounts one for itself.
fn in_sysfs(nic: &Nic, work: impl FnOnce(&Path) -> io::Result<()> + Send) -> io::Result<()> {
    let none = None::<&str>;
    let run = || {
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)?;
        match mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), none) {
            // It is busy if it is this namespace's already.
            Ok(()) | Err(Errno::EBUSY) => work(&Path::new("/sys/class/net").join(nic.name())),
            Err(error) => Err(cannot("mount sysfs")(error)),
        }
    };
    std::thread::scope(|scope| scope.spawn(run).join())
        .unwrap_or_else(|cause| std::panic::resume_unwind(cause))
}

fn disable_ipv6(nic: &Nic) -> PathBuf {
    format!("/proc/sys/net/ipv6/conf/{}/disable_ipv6", nic.name()).into()
}

impl Nic {
    /// Whether it takes VLAN tags out of frames, where no XDP socket sees them.
    pub fn strips_tags(&self) -> bool {
        self.features_on(&OFFLOADS).is_ok_and(|on| on & TAG_STRIPPING != 0)
    }

    /// Has it take every frame, as it came.
    pub(crate) fn take_whole_frames(&self) -> io::Result<()> {
        self.set_features(&OFFLOADS, self.features_on(&OFFLOADS)?, false)?;
        self.set_flag(libc::IFF_PROMISC, true)
    }

    /// Has it carry frames of `mtu`, and send none of Linux's own.
    pub(crate) fn become_wire(&self, mtu: u32) -> io::Result<()> {
        // A kernel without IPv6 has no such file.
        if disable_ipv6(self).exists() {
            write_number(&disable_ipv6(self), 1)?;
        }
        let old = self.mtu()?;
        if old < mtu + TAG_ROOM && self.set_mtu(mtu + TAG_ROOM).is_err() && old < mtu {
            self.set_mtu(mtu)?;
        }
        Ok(())
    }
}

impl Saved {
    /// Notes what [`Nic::take_whole_frames`] changes.
    pub(crate) fn note_filters(&self, nic: &Nic) -> io::Result<()> {
        self.offloads.store(nic.features_on(&OFFLOADS)?, Relaxed);
        self.was_promiscuous.store(nic.has_flag(libc::IFF_PROMISC)?.into(), Relaxed);
        Ok(())
    }

    /// Notes what wiring changes.
    pub(crate) fn note_link(&self, nic: &Nic) -> io::Result<()> {
        self.mtu.store(nic.mtu()?, Relaxed);
        self.was_up.store(nic.has_flag(libc::IFF_UP)?.into(), Relaxed);
        self.disable_ipv6.store(read_number(&disable_ipv6(nic)).unwrap_or(1), Relaxed);
        Ok(())
    }

    /// Keeps a NIC's interrupts off while it is polled, unless its owner has chosen other values.
    pub(crate) fn defer_interrupts(&self, nic: &Nic) -> io::Result<()> {
        in_sysfs(nic, |folder| {
            for ((name, wanted), saved) in DEFERRAL.into_iter().zip(&self.deferral) {
                let found = read_number(&folder.join(name))?;
                if self.has_deferral.load(Relaxed) == 0 {
                    saved.store(found, Relaxed);
                }
                write_number(&folder.join(name), if found == 0 { wanted } else { found })?;
            }
            self.has_deferral.store(1, Relaxed);
            Ok(())
        })
    }

    pub(crate) fn restore_filters(&self, nic: &Nic) -> io::Result<()> {
        if self.has_deferral.load(Relaxed) != 0 {
            in_sysfs(nic, |folder| {
                let mut all = DEFERRAL.iter().zip(&self.deferral);
                all.try_for_each(|((name, _), old)| {
                    write_number(&folder.join(name), old.load(Relaxed))
                })
            })?;
        }
        nic.set_flag(libc::IFF_PROMISC, self.was_promiscuous.load(Relaxed) != 0)?;
        nic.set_features(&OFFLOADS, self.offloads.load(Relaxed), true)
    }

    /// Sets it down if it was, unless it `stays_up`.
    pub(crate) fn restore_link(&self, nic: &Nic, stays_up: bool) -> io::Result<()> {
        if !stays_up && self.was_up.load(Relaxed) == 0 {
            nic.set_flag(libc::IFF_UP, false)?;
        }
        nic.set_mtu(self.mtu.load(Relaxed))?;
        if disable_ipv6(nic).exists() {
            write_number(&disable_ipv6(nic), self.disable_ipv6.load(Relaxed))?;
        }
        Ok(())
    }
}
