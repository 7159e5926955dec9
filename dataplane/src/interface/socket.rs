//! A packet socket whose receive ring says what Linux left undone in each frame (see packet(7)).

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::wire::offload::Offload;

/// Fewer overflow within one scheduler slice at a gigabit.
const SLOTS: usize = 4096;
const SLOTS_IN_BLOCK: usize = 8;
/// A frame that is longer than a slot waits in the socket's queue, which holds this much.
const QUEUE_BYTES: libc::c_int = 8 << 20;

fn checked(code: libc::c_int) -> io::Result<libc::c_int> {
    if code < 0 { Err(io::Error::last_os_error()) } else { Ok(code) }
}

/// It receives nothing until it has a [`Ring`], and knows its interface by index, which outlasts a rename.
#[derive(Debug)]
pub(super) struct Socket {
    fd: OwnedFd,
    index: libc::c_int,
}

/// An interface as it is now.
pub(super) struct State {
    pub(super) is_up: bool,
    pub(super) mtu: usize,
}

impl Socket {
    pub(super) fn open(interface: &str) -> io::Result<Self> {
        let name = std::ffi::CString::new(interface)?;
        // SAFETY: `name` is a C string.
        let index = match unsafe { libc::if_nametoindex(name.as_ptr()) } {
            0 => return Err(io::Error::last_os_error()),
            index => index.cast_signed(),
        };
        let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
        // SAFETY: the descriptor is new, so nothing else owns it.
        let fd = unsafe { OwnedFd::from_raw_fd(checked(libc::socket(libc::AF_PACKET, kind, 0))?) };
        Ok(Self { fd, index })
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

    /// Fails once the interface is gone.
    pub(super) fn state(&self) -> io::Result<State> {
        // SAFETY: zeros are a valid `ifreq`, and each request fills the member that is read after it.
        unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            request.ifr_ifru.ifru_ifindex = self.index;
            let mut ask = |what| {
                checked(libc::ioctl(self.fd.as_raw_fd(), what, &raw mut request))
                    .map(|_| request.ifr_ifru)
            };
            ask(libc::SIOCGIFNAME)?;
            Ok(State {
                is_up: i32::from(ask(libc::SIOCGIFFLAGS)?.ifru_flags) & libc::IFF_UP != 0,
                mtu: ask(libc::SIOCGIFMTU)?.ifru_mtu as usize,
            })
        }
    }
}

/// Lifts the send buffer's bound on each of this process's packet sockets, which are mostly the
/// drivers'. At that bound a driver waits for the interface, and so holds up its worker's other
/// ports. Its ring, or the interface's own queue, still bounds what is on the way.
pub(super) fn never_wait_to_send() {
    let open = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    for fd in open.filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
        let (mut domain, most): (libc::c_int, libc::c_int) = (0, 1 << 29);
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
                    (&raw const most).cast(),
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
    next: usize,
}

// SAFETY: the mapping is this value's alone.
unsafe impl Send for Ring {}

impl Ring {
    /// Starts to receive. `slot_len` is a whole number of kibibytes.
    pub(super) fn new(socket: Arc<Socket>, slot_len: usize) -> io::Result<Self> {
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
            tp_block_nr: (SLOTS / SLOTS_IN_BLOCK) as u32,
            tp_frame_size: slot_len as u32,
            tp_frame_nr: SLOTS as u32,
        };
        socket.set(libc::SOL_PACKET, libc::PACKET_RX_RING, shape)?;
        let (fd, access) = (socket.fd.as_raw_fd(), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: a new mapping, wherever the kernel likes.
        let slots = unsafe {
            libc::mmap(ptr::null_mut(), slot_len * SLOTS, access, libc::MAP_SHARED, fd, 0)
        };
        let slots = NonNull::new(slots.cast())
            .filter(|_| slots != libc::MAP_FAILED)
            .ok_or_else(io::Error::last_os_error)?;
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: socket.index,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let ring = Self { socket, slots, slot_len, next: 0 };
        let len = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the kernel reads `len` bytes of `address`.
        checked(unsafe { libc::bind(fd, (&raw const address).cast(), len) })?;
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
        self.next = (self.next + 1) % SLOTS;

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
        unsafe { libc::munmap(self.slots.as_ptr().cast(), self.slot_len * SLOTS) };
    }
}
