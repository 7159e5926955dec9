//! Our XDP program on one interface, and the kernel's path from there to its peer.
//!
//! A process can die between any two steps here. So each step can be repeated, and an interface's
//! settings are saved in the kernel.

use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;

use crate::mapping::MappedGate;
use crate::program::{Mode, Program};
use crate::{Gate, Nic, Socket, now_ns};

/// An interface that has our program. Dropping this leaves the program there.
#[derive(Debug)]
pub struct Hook {
    nic: Nic,
    program: Program,
    mode: Mode,
    gate: MappedGate,
}

/// Whose XDP program an interface has.
#[derive(Debug)]
#[non_exhaustive]
pub enum Occupant {
    /// It has none.
    Nobody,
    /// Ours, which any release may have attached.
    Ours(Box<Hook>),
    /// Somebody else's.
    Other {
        /// The program's name.
        name: String,
        /// The `ip` command that removes it.
        removal: String,
    },
}

impl Occupant {
    /// Changes nothing.
    pub fn of(interface: &str) -> io::Result<Self> {
        let nic = Nic::named(interface)?;
        Ok(match Program::on(&nic)? {
            None => Self::Nobody,
            Some((Ok(program), mode)) => Self::Ours(Box::new(Hook::new(nic, program, mode)?)),
            Some((Err(name), mode)) => {
                let kind = if mode == Mode::Native { "xdpdrv" } else { "xdpgeneric" };
                Self::Other { name, removal: format!("ip link set dev {interface} {kind} off") }
            }
        })
    }
}

impl Hook {
    fn new(nic: Nic, program: Program, mode: Mode) -> io::Result<Self> {
        Ok(Self { gate: MappedGate::new(program.gate())?, nic, program, mode })
    }

    /// The hook that `interface` has, if any.
    pub fn find(interface: &str) -> io::Result<Option<Self>> {
        Ok(if let Occupant::Ours(hook) = Occupant::of(interface)? { Some(*hook) } else { None })
    }

    /// Attaches this release's program, as yet with no sockets, and has the interface take every
    /// frame whole. An older copy is swapped for it with no gap, and its wiring and counts stay.
    pub fn attach(interface: &str) -> io::Result<Self> {
        if let Some(old) = Self::find(interface)? {
            let program = Program::load(Some(&old.program))?;
            old.nic.take_whole_frames()?;
            program.attach(&old.nic, old.mode, true)?;
            return Ok(Self { program, ..old });
        }
        let mut hook = Self::new(Nic::named(interface)?, Program::load(None)?, Mode::Native)?;
        hook.gate().reset(now_ns());
        hook.gate().saved.note_filters(&hook.nic)?;
        // Some drivers refuse a program while they merge frames, so the offloads go first.
        let attached = hook.nic.take_whole_frames().and_then(|()| {
            hook.program.attach(&hook.nic, Mode::Native, false).or_else(|_| {
                hook.mode = Mode::Generic;
                hook.program.attach(&hook.nic, Mode::Generic, false)
            })
        });
        if attached.is_err() {
            let _ = hook.gate().saved.restore_filters(&hook.nic);
        }
        attached.map(|()| hook)
    }

    /// Has Linux send out of `peer` each frame that the sockets do not get, and sets the link up.
    /// Call it on a hook that [`attach`](Self::attach) gave.
    pub fn wire_to(&self, peer: &Nic, mtu: u16) -> io::Result<()> {
        let gate = self.gate();
        if self.peer().is_none() {
            gate.saved.note_link(&self.nic)?;
            gate.reset(now_ns());
        }
        gate.peer.store(peer.index(), Relaxed);
        self.nic.become_wire(mtu.into())?;
        self.program.attach_filter(&self.nic)?;
        self.nic.set_flag(libc::IFF_UP, true)
    }

    /// Takes away all that was set up, and gives the interface its old settings.
    /// One that was down is set down again, unless it `stays_up`.
    pub fn remove(&self, stays_up: bool) -> io::Result<()> {
        let saved = &self.gate().saved;
        if self.peer().is_some() {
            self.program.detach_filter(&self.nic)?;
            saved.restore_link(&self.nic, stays_up)?;
        }
        self.program.detach(&self.nic, self.mode)?;
        saved.restore_filters(&self.nic)
    }

    /// Has the program give `socket` the frames of a receive queue.
    pub fn add_socket(&self, queue: u32, socket: &Socket) -> io::Result<()> {
        self.program.add_socket(queue, socket.as_fd())
    }

    /// Keeps the NIC's interrupts off while its sockets are busy polling.
    pub fn defer_interrupts(&self) -> io::Result<()> {
        self.gate().saved.defer_interrupts(&self.nic)
    }

    /// Its interface.
    pub fn nic(&self) -> &Nic {
        &self.nic
    }

    /// What decides between the sockets and Linux.
    #[inline]
    pub fn gate(&self) -> &Gate {
        self.gate.get()
    }

    /// The index of the interface that it is wired to.
    pub fn peer(&self) -> Option<u32> {
        Some(self.gate().peer.load(Relaxed)).filter(|&index| index != 0)
    }

    /// Whether the tc filter of [`wire_to`](Self::wire_to) is still there.
    pub fn has_filter(&self) -> bool {
        self.program.has_filter(&self.nic)
    }

    /// Whether the driver itself runs the program, which is much faster and allows zero copy.
    pub fn is_native(&self) -> bool {
        self.mode == Mode::Native
    }

    /// The frames that the program has left to Linux.
    pub fn passed(&self) -> u64 {
        self.program.passed()
    }
}
