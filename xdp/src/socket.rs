//! An AF_XDP socket on one queue, as Linux's `Documentation/networking/af_xdp.rst` describes it.
//!
//! Buffers are named by their offsets in the [`Umem`]. Who owns which is the caller's to keep.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, mem, ptr};

use libc::c_int;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::ring::Ring;
use crate::{Nic, cannot, checked};

/// Linux frees a closed socket's queue a little later, on a thread of its own.
const QUEUE_WAIT: Duration = Duration::from_secs(10);
const BUSY_POLL_MICROS: c_int = 20;
/// The completion ring bounds what is on the way, so the socket's own bound is lifted.
const SEND_BUFFER_BYTES: c_int = 1 << 29;
/// From `<asm-generic/socket.h>`.
const SO_PREFER_BUSY_POLL: c_int = 69;
const SO_BUSY_POLL_BUDGET: c_int = 70;

/// The memory that holds a port's buffers.
#[derive(Clone, Copy, Debug)]
pub struct Umem {
    start: usize,
    len: usize,
    headroom: u32,
}

impl Umem {
    /// The size of a buffer, as the kernel sees it.
    pub const BUFFER_LEN: usize = 4096;
    /// What the kernel keeps free in front of a frame, for XDP programs.
    pub const XDP_HEADROOM: usize = 256;

    /// Whole pages from `start`. The kernel leaves the first `headroom` bytes of each buffer alone.
    ///
    /// # Safety
    ///
    /// The kernel writes to each buffer that is given to [`Receiver::fill`], until it comes back.
    /// Nothing else may use it meanwhile.
    pub unsafe fn new(start: *mut u8, len: usize, headroom: u32) -> Self {
        Self { start: start.expose_provenance(), len, headroom }
    }
}

/// A frame in a buffer.
#[derive(Clone, Copy, Debug)]
pub struct Frame {
    buffer: u64,
    start: u16,
    len: u32,
}

impl Frame {
    /// `len` bytes, from `start` bytes into `buffer`.
    #[inline]
    pub fn new(buffer: u64, start: u16, len: u32) -> Self {
        Self { buffer, start, len }
    }

    /// What was given to [`new`](Self::new).
    #[inline]
    pub fn parts(self) -> (u64, u16, u32) {
        (self.buffer, self.start, self.len)
    }
}

/// The entries in each ring, all powers of two.
#[derive(Clone, Copy, Debug)]
pub struct RingSizes([u32; 4]);

impl RingSizes {
    /// Each is rounded up.
    pub fn new(rx: usize, fill: usize, tx: usize, completion: usize) -> Self {
        Self([rx, fill, tx, completion].map(|size| size.next_power_of_two() as u32))
    }
}

/// What a socket's [`Receiver`] and [`Sender`] share.
pub struct Socket {
    fd: OwnedFd,
    rx: Ring<libc::xdp_desc>,
    fill: Ring<u64>,
    tx: Ring<libc::xdp_desc>,
    completion: Ring<u64>,
    is_busy_polling: bool,
}

impl std::fmt::Debug for Socket {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.fd.fmt(f)
    }
}

/// A socket's receiving half.
#[derive(Debug)]
pub struct Receiver(Arc<Socket>);

/// A socket's sending half.
#[derive(Debug)]
pub struct Sender(Arc<Socket>);

fn set<T>(fd: &OwnedFd, level: c_int, option: c_int, value: T) -> io::Result<()> {
    let len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel reads `len` bytes of `value`.
    checked(unsafe {
        libc::setsockopt(fd.as_raw_fd(), level, option, (&raw const value).cast(), len)
    })
    .map(drop)
}

/// # Safety
///
/// `T` must be the structure of integers that `option` gives.
unsafe fn get<T>(fd: &OwnedFd, option: c_int) -> io::Result<T> {
    // SAFETY: zeros are a valid `T`, and the kernel writes at most `len` bytes of it.
    unsafe {
        let (mut value, mut len) = (mem::zeroed::<T>(), size_of::<T>() as libc::socklen_t);
        let into = (&raw mut value).cast();
        checked(libc::getsockopt(fd.as_raw_fd(), libc::SOL_XDP, option, into, &mut len))?;
        Ok(value)
    }
}

fn new_descriptor() -> io::Result<OwnedFd> {
    let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC;
    // SAFETY: the descriptor is new, so nothing else owns it.
    unsafe { checked(libc::socket(libc::AF_XDP, kind, 0)).map(|fd| OwnedFd::from_raw_fd(fd)) }
        .map_err(cannot("open an AF_XDP socket"))
}

impl Socket {
    /// Whether this kernel lets this process have such sockets.
    pub fn check_support() -> io::Result<()> {
        new_descriptor().map(drop)
    }

    /// An interface's first socket has the `umem`, and the others share it when they are bound.
    /// A `busy_budget` of zero leaves the NIC to its interrupts.
    pub fn open(
        umem: Option<Umem>,
        RingSizes([rx, fill, tx, completion]): RingSizes,
        busy_budget: u16,
    ) -> io::Result<(Arc<Self>, Receiver, Sender)> {
        let fd = new_descriptor()?;
        if let Some(Umem { start, len, headroom }) = umem {
            // SAFETY: zeros are a valid request, and newer kernels read its padding.
            let mut request: libc::xdp_umem_reg = unsafe { mem::zeroed() };
            (request.addr, request.len, request.headroom) = (start as u64, len as u64, headroom);
            request.chunk_size = Umem::BUFFER_LEN as u32;
            request.flags = libc::XDP_UMEM_UNALIGNED_CHUNK_FLAG;
            set(&fd, libc::SOL_XDP, libc::XDP_UMEM_REG, request)
                .map_err(cannot(format!("lock {} MB of buffers in memory", len >> 20)))?;
        }
        for (option, size) in [
            (libc::XDP_RX_RING, rx),
            (libc::XDP_UMEM_FILL_RING, fill),
            (libc::XDP_TX_RING, tx),
            (libc::XDP_UMEM_COMPLETION_RING, completion),
        ] {
            set(&fd, libc::SOL_XDP, option, size).map_err(cannot("make a socket's ring"))?;
        }
        set(&fd, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, SEND_BUFFER_BYTES)
            .or_else(|_| set(&fd, libc::SOL_SOCKET, libc::SO_SNDBUF, SEND_BUFFER_BYTES))?;
        let busy_polling = [
            (libc::SO_BUSY_POLL, BUSY_POLL_MICROS),
            (SO_BUSY_POLL_BUDGET, busy_budget.into()),
            (SO_PREFER_BUSY_POLL, 1),
        ];
        let is_busy_polling = busy_budget > 0
            && busy_polling.iter().all(|&(key, to)| set(&fd, libc::SOL_SOCKET, key, to).is_ok());
        // SAFETY: this is the option's structure.
        let at: libc::xdp_mmap_offsets = unsafe { get(&fd, libc::XDP_MMAP_OFFSETS) }?;
        let own = fd.as_fd();
        let socket = Arc::new(Self {
            rx: Ring::map(own, libc::XDP_PGOFF_RX_RING as u64, at.rx, rx)?,
            fill: Ring::map(own, libc::XDP_UMEM_PGOFF_FILL_RING, at.fr, fill)?,
            tx: Ring::map(own, libc::XDP_PGOFF_TX_RING as u64, at.tx, tx)?,
            completion: Ring::map(own, libc::XDP_UMEM_PGOFF_COMPLETION_RING, at.cr, completion)?,
            is_busy_polling,
            fd,
        });
        Ok((socket.clone(), Receiver(socket.clone()), Sender(socket)))
    }

    /// Binds the socket that has the memory. It gets zero copy if the driver has that.
    ///
    /// Fill it first: under zero copy, the NIC has no other buffers from then on.
    pub fn bind(&self, nic: &Nic, queue: u32, force_copy: bool) -> io::Result<()> {
        let mode = if force_copy { libc::XDP_COPY } else { 0 };
        self.bind_with(nic, queue, mode | libc::XDP_USE_NEED_WAKEUP, 0)
    }

    /// Binds a further socket, with the memory and the mode of the `first`.
    pub fn bind_beside(&self, nic: &Nic, queue: u32, first: &Self) -> io::Result<()> {
        self.bind_with(nic, queue, libc::XDP_SHARED_UMEM, first.fd.as_raw_fd().cast_unsigned())
    }

    fn bind_with(&self, nic: &Nic, queue: u32, flags: u16, shared_fd: u32) -> io::Result<()> {
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: flags,
            sxdp_ifindex: nic.index(),
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: shared_fd,
        };
        let (fd, len) = (self.fd.as_raw_fd(), size_of_val(&address) as libc::socklen_t);
        let deadline = Instant::now() + QUEUE_WAIT;
        loop {
            // SAFETY: the kernel reads `len` bytes of `address`.
            match checked(unsafe { libc::bind(fd, (&raw const address).cast(), len) }) {
                Err(error)
                    if error.kind() == io::ErrorKind::ResourceBusy && Instant::now() < deadline =>
                {
                    std::thread::sleep(Duration::from_millis(10));
                }
                bound => {
                    let step = format!("bind a socket to queue {queue} of {}", nic.name());
                    return bound.map(drop).map_err(cannot(step));
                }
            }
        }
    }

    /// Whether the NIC reads and writes the buffers itself.
    pub fn is_zero_copy(&self) -> bool {
        // SAFETY: this is the option's structure.
        unsafe { get::<libc::xdp_options>(&self.fd, libc::XDP_OPTIONS) }
            .is_ok_and(|options| options.flags & libc::XDP_OPTIONS_ZEROCOPY != 0)
    }

    /// Whether the driver runs inside this socket's system calls.
    pub fn is_busy_polling(&self) -> bool {
        self.is_busy_polling
    }

    /// The kernel's counters, by their own names.
    pub fn statistics(&self) -> [(&'static str, u64); 5] {
        // SAFETY: this is the option's structure, for which zeros are valid.
        let all: libc::xdp_statistics =
            unsafe { get(&self.fd, libc::XDP_STATISTICS).unwrap_or(mem::zeroed()) };
        [
            ("rx_dropped", all.rx_dropped),
            ("rx_invalid_descs", all.rx_invalid_descs),
            ("rx_ring_full", all.rx_ring_full),
            ("rx_fill_ring_empty_descs", all.rx_fill_ring_empty_descs),
            ("tx_invalid_descs", all.tx_invalid_descs),
        ]
    }

    /// Has the kernel send what waits. Without zero copy, each call takes 32 frames at most.
    fn flush(&self) {
        let mut waiting = self.tx.len();
        while waiting > 0 && (self.is_busy_polling || self.tx.needs_wakeup()) {
            // SAFETY: it reads nothing. After a failure, the frames wait for the next call.
            let code =
                unsafe { libc::send(self.fd.as_raw_fd(), ptr::null(), 0, libc::MSG_DONTWAIT) };
            let left = self.tx.len();
            if code >= 0 && left >= waiting && self.is_busy_polling && self.tx.needs_wakeup() {
                self.wake_driver();
            }
            if code >= 0 || left >= waiting {
                break;
            }
            waiting = left;
        }
    }

    /// Under busy polling, `send` runs the queue's receiving half and wakes nothing. On some NICs,
    /// such as igb's, the sending half has an interrupt of its own, and would never start.
    #[cold]
    fn wake_driver(&self) {
        let _ = poll(&mut [PollFd::new(self.fd.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO);
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Receiver {
    /// How many buffers [`fill`](Self::fill) would take.
    #[inline]
    pub fn room(&self) -> usize {
        self.0.fill.room()
    }

    /// Lends the kernel buffers to receive into.
    #[inline]
    pub fn fill(&mut self, buffers: impl Iterator<Item = u64>) {
        // SAFETY: a socket has one receiver, which is borrowed.
        unsafe { self.0.fill.produce(buffers) }
    }

    /// Passes `take` up to `max` frames.
    #[inline]
    pub fn receive(&mut self, max: usize, mut take: impl FnMut(Frame)) {
        let socket = &*self.0;
        if socket.rx.len() == 0 {
            // A busy device may have left some, and no more frames may come to be sent.
            socket.flush();
            if socket.is_busy_polling || socket.fill.needs_wakeup() {
                // SAFETY: it writes nothing, and only runs the driver.
                unsafe {
                    libc::recv(socket.fd.as_raw_fd(), ptr::null_mut(), 0, libc::MSG_DONTWAIT)
                };
            }
        }
        let frame = |libc::xdp_desc { addr, len, .. }| Frame {
            buffer: addr & libc::XSK_UNALIGNED_BUF_ADDR_MASK,
            start: (addr >> libc::XSK_UNALIGNED_BUF_OFFSET_SHIFT) as u16,
            len,
        };
        // SAFETY: as in `fill`.
        unsafe { socket.rx.consume(max, |descriptor| take(frame(descriptor))) }
    }
}

impl Sender {
    /// How many frames [`send`](Self::send) would take.
    #[inline]
    pub fn room(&self) -> usize {
        self.0.tx.room()
    }

    /// Lends the kernel the frames' buffers, and has it send them.
    #[inline]
    pub fn send(&mut self, frames: impl Iterator<Item = Frame>) {
        let descriptor = |Frame { buffer, start, len }| libc::xdp_desc {
            addr: buffer | u64::from(start) << libc::XSK_UNALIGNED_BUF_OFFSET_SHIFT,
            len,
            options: 0,
        };
        // SAFETY: a socket has one sender, which is borrowed.
        unsafe { self.0.tx.produce(frames.map(descriptor)) };
        self.0.flush();
    }

    /// Passes `take` up to `max` buffers that the kernel has done with.
    #[inline]
    pub fn reclaim(&mut self, max: usize, mut take: impl FnMut(u64)) {
        let buffer = |address| take(address & libc::XSK_UNALIGNED_BUF_ADDR_MASK);
        // SAFETY: as in `send`.
        unsafe { self.0.completion.consume(max, buffer) }
    }
}
