//! The programs of `gate.bpf.c` and their maps, by way of libbpf.

use std::cell::RefCell;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use libbpf_rs::query::{ProgInfoIter, ProgInfoQueryOptions};
use libbpf_rs::{
    ErrorKind, MapCore, MapFlags, MapHandle, ObjectBuilder, PrintLevel, TC_INGRESS, TcHook, Xdp,
    XdpFlags,
};

use crate::{Nic, cannot};

const OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/gate.bpf.o"));
const XDP: &str = "fairway_xdp";
const WIRE: &str = "fairway_wire";
const GATE: &str = "fairway_gate1";
const PASSED: &str = "fairway_passed";
const SOCKETS: &str = "fairway_sockets";
/// Our filter's place on an interface's ingress: before any other.
const TC_PRIORITY: u32 = 1;
const TC_HANDLE: u32 = 0xfa17;

thread_local! {
    /// What the kernel last said of a request, which tells more than its errno.
    static COMPLAINT: RefCell<String> = const { RefCell::new(String::new()) };
}

fn note_complaint(_: PrintLevel, line: String) {
    if let Some((_, words)) = line.split_once("Kernel error message: ") {
        COMPLAINT.set(words.trim().to_owned());
    }
}

/// Runs a step that completes "cannot".
fn attempt<T>(step: &str, call: impl FnOnce() -> libbpf_rs::Result<T>) -> io::Result<T> {
    libbpf_rs::set_print(Some((PrintLevel::Warn, note_complaint)));
    COMPLAINT.take();
    call().map_err(|error| match COMPLAINT.take() {
        none if none.is_empty() => cannot(step)(error),
        complaint => cannot(step)(complaint),
    })
}

/// Where an XDP program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// In the driver.
    Native,
    /// After it, on Linux's own buffers.
    Generic,
}

impl Mode {
    fn flags(self) -> XdpFlags {
        if self == Self::Native { XdpFlags::DRV_MODE } else { XdpFlags::SKB_MODE }
    }
}

/// A loaded copy of our XDP program.
#[derive(Debug)]
pub(crate) struct Program {
    xdp: OwnedFd,
    /// Known only of a copy that this process has loaded.
    wire: Option<OwnedFd>,
    gate: MapHandle,
    passed: MapHandle,
    sockets: MapHandle,
}

/// The program on an interface: ours, or else its name.
pub(crate) type Attached = (Result<Program, String>, Mode);

fn take_map(maps: &mut Vec<MapHandle>, name: &str) -> Option<MapHandle> {
    maps.iter().position(|map| map.name() == name).map(|at| maps.swap_remove(at))
}

impl Program {
    fn new(xdp: OwnedFd, wire: Option<OwnedFd>, mut maps: Vec<MapHandle>) -> Option<Self> {
        let [gate, passed, sockets] = [GATE, PASSED, SOCKETS].map(|name| take_map(&mut maps, name));
        Some(Self { xdp, wire, gate: gate?, passed: passed?, sockets: sockets? })
    }

    /// Loads this release's programs. They take over the gate and the count of an `old` copy.
    pub(crate) fn load(old: Option<&Self>) -> io::Result<Self> {
        let object = attempt("load the XDP program, which needs Linux 5.11", || {
            let mut object = ObjectBuilder::default().open_memory(OBJECT)?;
            for kept in old.iter().flat_map(|old| [&old.gate, &old.passed]) {
                let map = object.maps_mut().find(|map| map.name() == kept.name());
                map.map_or(Ok(()), |mut map| map.reuse_fd(kept.as_fd()))?;
            }
            object.load()
        })?;
        let program = |name: &str| {
            let found = object.progs().find(|program| program.name() == name);
            found.expect("gate.bpf.c has it").as_fd().try_clone_to_owned()
        };
        let handles = || object.maps().map(|map| MapHandle::try_from(&map)).collect();
        let maps = attempt("open the XDP program's maps", handles)?;
        Ok(Self::new(program(XDP)?, Some(program(WIRE)?), maps).expect("gate.bpf.c has them"))
    }

    /// What is attached to `nic`, if anything.
    pub(crate) fn on(nic: &Nic) -> io::Result<Option<Attached>> {
        // A query makes no use of the program that it is asked through.
        let (stand_in, index) = (io::stdin(), nic.index().cast_signed());
        let step = format!("read the XDP program of {}", nic.name());
        let ids = attempt(&step, || Xdp::new(stand_in.as_fd()).query(index, XdpFlags::NONE))?;
        let (id, mode) = match (ids.drv_prog_id, ids.skb_prog_id) {
            (0, 0) => return Ok(None),
            (0, id) => (id, Mode::Generic),
            (id, _) => (id, Mode::Native),
        };
        let xdp = attempt(&step, || libbpf_rs::Program::fd_from_id(id))?;
        let options = ProgInfoQueryOptions::default().include_map_ids(true);
        let info = ProgInfoIter::with_query_opts(options).find(|info| info.id == id);
        let info = info.ok_or_else(|| cannot(&step)("Linux does not list it"))?;
        let name = info.name.to_string_lossy().into_owned();
        let maps = info.map_ids.iter().filter_map(|&id| MapHandle::from_map_id(id).ok());
        let ours = (name == XDP).then(|| Self::new(xdp, None, maps.collect())).flatten();
        Ok(Some((ours.ok_or(name), mode)))
    }

    /// Attaches it. Drivers swap one program for another without touching the link.
    pub(crate) fn attach(&self, nic: &Nic, mode: Mode, replaces: bool) -> io::Result<()> {
        let flags = if replaces { XdpFlags::NONE } else { XdpFlags::UPDATE_IF_NOEXIST };
        attempt(&format!("attach an XDP program to {}", nic.name()), || {
            Xdp::new(self.xdp.as_fd()).attach(nic.index().cast_signed(), flags | mode.flags())
        })
    }

    pub(crate) fn detach(&self, nic: &Nic, mode: Mode) -> io::Result<()> {
        attempt(&format!("detach the XDP program from {}", nic.name()), || {
            Xdp::new(self.xdp.as_fd()).detach(nic.index().cast_signed(), mode.flags())
        })
    }

    fn filter(&self, nic: &Nic) -> TcHook {
        let mut hook = TcHook::new(self.wire.as_ref().unwrap_or(&self.xdp).as_fd());
        hook.ifindex(nic.index().cast_signed()).attach_point(TC_INGRESS);
        *hook.handle(TC_HANDLE).priority(TC_PRIORITY).replace(true)
    }

    /// Puts the kernel's path on the interface's ingress, in the place of an older copy.
    pub(crate) fn attach_filter(&self, nic: &Nic) -> io::Result<()> {
        let step =
            format!("add a tc filter to {}, which needs sch_ingress and cls_bpf", nic.name());
        attempt(&step, || self.filter(nic).create()?.attach()).map(drop)
    }

    pub(crate) fn has_filter(&self, nic: &Nic) -> bool {
        attempt("read a tc filter", || self.filter(nic).query()).is_ok()
    }

    /// The `clsact` qdisc stays, since others may have filters on it.
    pub(crate) fn detach_filter(&self, nic: &Nic) -> io::Result<()> {
        attempt(&format!("remove the tc filter from {}", nic.name()), || {
            match self.filter(nic).detach() {
                // Either the filter or its qdisc has gone already.
                Err(error)
                    if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidInput) =>
                {
                    Ok(())
                }
                other => other,
            }
        })
    }

    pub(crate) fn gate(&self) -> BorrowedFd<'_> {
        self.gate.as_fd()
    }

    pub(crate) fn add_socket(&self, queue: u32, socket: BorrowedFd<'_>) -> io::Result<()> {
        let (key, value) = (queue.to_ne_bytes(), socket.as_raw_fd().to_ne_bytes());
        attempt(&format!("give queue {queue} its socket"), || {
            self.sockets.update(&key, &value, MapFlags::ANY)
        })
    }

    /// The frames that it has left to Linux.
    pub(crate) fn passed(&self) -> u64 {
        let by_cpu = self.passed.lookup_percpu(&0_u32.to_ne_bytes(), MapFlags::ANY).ok().flatten();
        let count = |bytes: &Vec<u8>| bytes.first_chunk().copied().map(u64::from_ne_bytes);
        by_cpu.iter().flatten().filter_map(count).sum()
    }
}
