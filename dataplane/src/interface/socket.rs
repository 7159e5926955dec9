//! A packet socket whose receive ring says what Linux left undone in each frame (see packet(7)).

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use aqm::Rate;
use nix::net::if_::if_nametoindex;

use crate::wire::offload::Offload;

const SLOTS_IN_BLOCK: usize = 8;
/// A frame that is longer than a slot waits in the socket's queue, which holds this much.
const QUEUE_BYTES: libc::c_int = 8 << 20;
const ETHTOOL_GSET: u32 = 0x01;
/// Older kernels give every TAP this speed, which it does not keep to.
const OLD_TAP_MEGABITS: i32 = 10;

fn checked(code: libc::c_int) -> io::Result<libc::c_int> {
    if code < 0 { Err(io::Error::last_os_error()) } else { Ok(code) }
}

/// It receives nothing until it has a [`Ring`]. It is bound to its interface, which outlasts a rename.
#[derive(Debug)]
pub(crate) struct Socket {
    fd: OwnedFd,
}

/// An interface as it is now.
pub(crate) struct State {
    pub(super) is_up: bool,
    pub(crate) has_carrier: bool,
    pub(super) mtu: usize,
}

impl Socket {
    pub(crate) fn open(interface: &str) -> io::Result<Self> {
        // First, since closing a packet socket takes milliseconds.
        let index = if_nametoindex(interface)?;
        let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
        // SAFETY: the descriptor is new, so nothing else owns it.
        let fd = unsafe { OwnedFd::from_raw_fd(checked(libc::socket(libc::AF_PACKET, kind, 0))?) };
        let socket = Self { fd };
        socket.bind(index.cast_signed(), 0).map(|()| socket)
    }

    /// Binds to the interface that now has this name. A ring goes on receiving, from that one.
    pub(super) fn attach(&self, interface: &str) -> io::Result<()> {
        self.bind(if_nametoindex(interface)?.cast_signed(), 0)
    }

    /// A `protocol` of 0 keeps the one that the socket has.
    fn bind(&self, index: libc::c_int, protocol: u16) -> io::Result<()> {
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: protocol.to_be(),
            sll_ifindex: index,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let len = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the kernel reads `len` bytes of `address`.
        checked(unsafe { libc::bind(self.fd.as_raw_fd(), (&raw const address).cast(), len) })
            .map(drop)
    }

    /// The interface's index. It is -1 once that has gone, even if another has taken its number.
    fn index(&self) -> io::Result<libc::c_int> {
        // SAFETY: zeros are a valid address, and the kernel writes at most `len` bytes of it.
        unsafe {
            let mut address: libc::sockaddr_ll = std::mem::zeroed();
            let mut len = size_of_val(&address) as libc::socklen_t;
            checked(libc::getsockname(self.fd.as_raw_fd(), (&raw mut address).cast(), &mut len))?;
            Ok(address.sll_ifindex)
        }
    }

    fn set<T>(&self, level: libc::c_int, option: libc::c_int, value: T) -> io::Result<()> {
        let (fd, len) = (self.fd.as_raw_fd(), size_of::<T>() as libc::socklen_t);
        // SAFETY: the kernel reads `len` bytes of `value`.
        checked(unsafe { libc::setsockopt(fd, level, option, (&raw const value).cast(), len) })
            .map(drop)
    }

    /// The frames that Linux could not put in the ring since the last call.
    pub(super) fn take_drops(&self) -> u64 {
        let mut stats = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let (fd, mut len) = (self.fd.as_raw_fd(), size_of_val(&stats) as libc::socklen_t);
        let into = (&raw mut stats).cast();
        // SAFETY: the kernel writes at most `len` bytes. On failure the count stays zero.
        unsafe { libc::getsockopt(fd, libc::SOL_PACKET, libc::PACKET_STATISTICS, into, &mut len) };
        stats.tp_drops.into()
    }

    /// Makes the ioctl `what` of the interface, with `data` if it takes any. Fails once that is gone.
    ///
    /// # Safety
    ///
    /// `data` must point at what `what` reads and writes.
    unsafe fn ask(&self, what: libc::Ioctl, data: *mut u32) -> io::Result<libc::ifreq> {
        // SAFETY: zeros are a valid `ifreq`. The first call fills in the name, which the second goes by.
        unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            request.ifr_ifru.ifru_ifindex = self.index()?;
            checked(libc::ioctl(self.fd.as_raw_fd(), libc::SIOCGIFNAME, &raw mut request))?;
            request.ifr_ifru.ifru_data = data.cast();
            checked(libc::ioctl(self.fd.as_raw_fd(), what, &raw mut request)).map(|_| request)
        }
    }

    /// Fails once the interface is gone.
    pub(crate) fn state(&self) -> io::Result<State> {
        // SAFETY: neither request takes data, and each fills the member that is read after it.
        unsafe {
            let flags =
                i32::from(self.ask(libc::SIOCGIFFLAGS, ptr::null_mut())?.ifr_ifru.ifru_flags);
            Ok(State {
                is_up: flags & libc::IFF_UP != 0,
                has_carrier: flags & libc::IFF_RUNNING != 0,
                mtu: self.ask(libc::SIOCGIFMTU, ptr::null_mut())?.ifr_ifru.ifru_mtu as usize,
            })
        }
    }

    /// The link's speed, if Linux knows it.
    pub(crate) fn speed(&self) -> Option<Rate> {
        let mut words = [0; 11];
        words[0] = ETHTOOL_GSET;
        // SAFETY: `ethtool_cmd` has 11 words.
        unsafe { self.ask(libc::SIOCETHTOOL, words.as_mut_ptr()) }.ok()?;
        // `speed` and `speed_hi` are each the first half of a word.
        let [low, high] = [3, 7].map(|at| {
            let [first, second, ..] = words[at].to_ne_bytes();
            u32::from(u16::from_ne_bytes([first, second]))
        });
        let megabits = (high << 16 | low).cast_signed();
        (megabits > OLD_TAP_MEGABITS).then(|| Rate(megabits as u64 * 1_000_000))
    }
}

/// Lifts the send buffer's bound on each of this process's packet sockets, which are mostly the
/// drivers'. At that bound a driver waits for the interface, and so holds up its worker's other
/// ports. Its ring, or the interface's own queue, still bounds what is on the way.
pub(crate) fn never_wait_to_send() {
    let open = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    for fd in open.filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
        let (mut domain, max): (libc::c_int, libc::c_int) = (0, 1 << 29);
        let mut len = size_of_val(&domain) as libc::socklen_t;
        // SAFETY: each call touches one `c_int`, and fails harmlessly on what is not a socket.
        unsafe {
            libc::getsockopt(
                fd,
                libc::SOL_SOCKET,
                libc::SO_DOMAIN,
                (&raw mut domain).cast(),
                &mut len,
            );
            if domain == libc::AF_PACKET {
                libc::setsockopt(
                    fd,
                    libc::SOL_SOCKET,
                    libc::SO_SNDBUFFORCE,
                    (&raw const max).cast(),
                    len,
                );
            }
        }
    }
}

/// What the ring says of a frame.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Arrival {
    /// Its whole length.
    pub(super) len: usize,
    /// How much of it was read.
    pub(super) captured: usize,
    /// The outer VLAN tag, which Linux keeps beside the frame.
    pub(super) tag: Option<[u8; 4]>,
    pub(super) offload: Offload,
}

#[derive(Debug)]
pub(super) struct Ring {
    socket: Arc<Socket>,
    slots: NonNull<u8>,
    slot_len: usize,
    count: usize,
    next: usize,
}

// SAFETY: the mapping is this value's alone.
unsafe impl Send for Ring {}

impl Ring {
    /// Starts to receive. `slot_len` is a whole number of kibibytes, and the slots' `count` a
    /// multiple of 8.
    pub(super) fn new(socket: Arc<Socket>, slot_len: usize, count: usize) -> io::Result<Self> {
        let set = |option, value: libc::c_int| socket.set(libc::SOL_PACKET, option, value);
        set(libc::PACKET_VERSION, libc::tpacket_versions::TPACKET_V2 as libc::c_int)?;
        set(libc::PACKET_VNET_HDR, 1)?;
        set(libc::PACKET_COPY_THRESH, 1)?;
        set(libc::PACKET_IGNORE_OUTGOING, 1)?;
        socket
            .set(libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, QUEUE_BYTES)
            .or_else(|_| socket.set(libc::SOL_SOCKET, libc::SO_RCVBUF, QUEUE_BYTES))?;
        let shape = libc::tpacket_req {
            tp_block_size: (slot_len * SLOTS_IN_BLOCK) as u32,
            tp_block_nr: (count / SLOTS_IN_BLOCK) as u32,
            tp_frame_size: slot_len as u32,
            tp_frame_nr: count as u32,
        };
        socket.set(libc::SOL_PACKET, libc::PACKET_RX_RING, shape)?;
        let (fd, access) = (socket.fd.as_raw_fd(), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: a new mapping, wherever the kernel likes.
        let slots = unsafe {
            libc::mmap(ptr::null_mut(), slot_len * count, access, libc::MAP_SHARED, fd, 0)
        };
        let slots = NonNull::new(slots.cast())
            .filter(|_| slots != libc::MAP_FAILED)
            .ok_or_else(io::Error::last_os_error)?;
        let ring = Self { socket, slots, slot_len, count, next: 0 };
        ring.socket.bind(ring.socket.index()?, libc::ETH_P_ALL as u16)?;
        Ok(ring)
    }

    /// Copies the next frame into `buffer`, which is no shorter than a slot.
    pub(super) fn read(&mut self, buffer: &mut [u8]) -> Option<Arrival> {
        // SAFETY: the slot is inside the mapping, and starts with its aligned status word.
        let (slot, status) = unsafe {
            let slot = self.slots.as_ptr().add(self.next * self.slot_len);
            (slot, AtomicU32::from_ptr(slot.cast()))
        };
        if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return None;
        }
        // SAFETY: the kernel leaves the slot alone until we hand it back, after the last use of these.
        let (header, bytes) = unsafe {
            let header = slot.cast::<libc::tpacket2_hdr>().read();
            (header, std::slice::from_raw_parts(slot, self.slot_len))
        };
        let (before, frame) = bytes.split_at(header.tp_mac.into());
        let offload = before.last_chunk().copied().map(Offload::read).unwrap_or_default();
        let mut captured = header.tp_snaplen as usize;
        buffer[..captured].copy_from_slice(&frame[..captured]);
        status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = if self.next + 1 == self.count { 0 } else { self.next + 1 };

        if header.tp_status & libc::TP_STATUS_COPY != 0 {
            // After the interface has been down, the first call reports just that.
            captured = self.read_queued(buffer).or_else(|| self.read_queued(buffer)).unwrap_or(0);
        }
        let tag =
            (u32::from(header.tp_vlan_tpid) << 16 | u32::from(header.tp_vlan_tci)).to_be_bytes();
        let tag = (header.tp_status & libc::TP_STATUS_VLAN_VALID != 0).then_some(tag);
        Some(Arrival { len: header.tp_len as usize, captured, tag, offload })
    }

    fn read_queued(&self, buffer: &mut [u8]) -> Option<usize> {
        let mut header = [0; Offload::LEN];
        let parts = [&mut header[..], buffer]
            .map(|part| libc::iovec { iov_base: part.as_mut_ptr().cast(), iov_len: part.len() });
        // SAFETY: the kernel writes within the two buffers, which are borrowed for this call.
        let read = unsafe { libc::readv(self.socket.fd.as_raw_fd(), parts.as_ptr(), 2) };
        usize::try_from(read).ok()?.checked_sub(Offload::LEN)
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing borrows it.
        unsafe { libc::munmap(self.slots.as_ptr().cast(), self.slot_len * self.count) };
    }
}
