//! A routing netlink socket, and the framing of its messages.
//!
//! Messages are read in place, since a full table is over a million of them.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, send,
    setsockopt, socket, sockopt,
};

const HEADER_LEN: usize = 16;
const ALIGN: usize = 4;
/// The kernel's longest datagram is half of this.
const BUFFER: usize = 64 << 10;
/// Room for some 100,000 events. Only those that wait take memory.
const EVENT_ROOM: usize = 64 << 20;
const ATTRIBUTE_KIND: u16 = 0x3fff;

/// The `N` bytes at `at`, or zeros if they are not all there.
pub(super) fn bytes_at<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes.get(at..at + N).and_then(|bytes| bytes.try_into().ok()).unwrap_or([0; N])
}

pub(super) fn u16_at(bytes: &[u8], at: usize) -> u16 {
    u16::from_ne_bytes(bytes_at(bytes, at))
}

pub(super) fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_ne_bytes(bytes_at(bytes, at))
}

/// Splits off records that start with their own length, of at least `least`.
pub(super) fn records(
    mut bytes: &[u8],
    least: usize,
    len: fn(&[u8]) -> usize,
) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let record = bytes.get(..len(bytes)).filter(|record| record.len() >= least)?;
        bytes = bytes.get(record.len().next_multiple_of(ALIGN)..).unwrap_or_default();
        Some(record)
    })
}

/// The kind and value of each attribute that follows a fixed header of `skip` bytes.
pub(super) fn attributes(bytes: &[u8], skip: usize) -> impl Iterator<Item = (u16, &[u8])> {
    records(bytes.get(skip..).unwrap_or_default(), 4, |rest| u16_at(rest, 0).into())
        .map(|attribute| (u16_at(attribute, 2) & ATTRIBUTE_KIND, &attribute[4..]))
}

pub(super) fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(value.len() as u16 + 4).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(ALIGN), 0);
    bytes
}

#[derive(Clone, Copy)]
pub(super) struct Message<'a> {
    pub(super) kind: u16,
    pub(super) flags: i32,
    pub(super) body: &'a [u8],
}

/// It stays in the namespace that it was opened in.
pub(super) struct Netlink {
    socket: OwnedFd,
    buffer: Vec<u8>,
}

impl Netlink {
    /// A socket for requests.
    pub(super) fn open() -> io::Result<Self> {
        let (family, protocol) = (AddressFamily::Netlink, SockProtocol::NetlinkRoute);
        let socket = socket(family, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol)?;
        Ok(Self { socket, buffer: vec![0; BUFFER] })
    }

    /// A socket for the events of `groups`, each from 1 to 32.
    pub(super) fn subscribe(groups: &[u32]) -> io::Result<Self> {
        let netlink = Self::open()?;
        setsockopt(&netlink.socket, sockopt::RcvBufForce, &EVENT_ROOM)
            .or_else(|_| setsockopt(&netlink.socket, sockopt::RcvBuf, &EVENT_ROOM))?;
        let mask = groups.iter().map(|group| 1 << (group - 1)).sum();
        bind(netlink.socket.as_raw_fd(), &NetlinkAddr::new(0, mask))?;
        Ok(netlink)
    }

    fn receive(&mut self, flags: MsgFlags) -> nix::Result<impl Iterator<Item = Message<'_>>> {
        let len = loop {
            match recv(self.socket.as_raw_fd(), &mut self.buffer, flags) {
                Err(Errno::EINTR) => {}
                other => break other?,
            }
        };
        let messages = records(&self.buffer[..len], HEADER_LEN, |rest| u32_at(rest, 0) as usize);
        Ok(messages.map(|bytes| Message {
            kind: u16_at(bytes, 4),
            flags: u16_at(bytes, 6).into(),
            body: &bytes[HEADER_LEN..],
        }))
    }

    /// The next events. `EAGAIN` if there are none, and `ENOBUFS` if some were lost.
    pub(super) fn events(&mut self) -> nix::Result<impl Iterator<Item = Message<'_>>> {
        self.receive(MsgFlags::MSG_DONTWAIT)
    }

    /// Sends a request, and passes `take` each message of the answer.
    pub(super) fn ask(
        &mut self,
        request: Message<'_>,
        mut take: impl FnMut(Message<'_>),
    ) -> io::Result<()> {
        let flags = (request.flags | libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
        let len = (HEADER_LEN + request.body.len()) as u32;
        let header = [&len.to_ne_bytes()[..], &request.kind.to_ne_bytes(), &flags.to_ne_bytes()];
        let bytes = [&header.concat(), &[0; 8][..], request.body].concat();
        send(self.socket.as_raw_fd(), &bytes, MsgFlags::empty())?;
        loop {
            for message in self.receive(MsgFlags::empty())? {
                if matches!(message.kind.into(), libc::NLMSG_DONE | libc::NLMSG_ERROR) {
                    return match u32_at(message.body, 0).cast_signed() {
                        0.. => Ok(()),
                        code => Err(io::Error::from_raw_os_error(-code)),
                    };
                }
                take(message);
            }
        }
    }

    /// Sends a request that changes something, and waits until it is done.
    pub(super) fn change(&mut self, kind: u16, flags: i32, body: &[u8]) -> io::Result<()> {
        self.ask(Message { kind, flags, body }, |_| {})
    }

    /// Passes `take` every object of one kind and family.
    pub(super) fn dump(
        &mut self,
        kind: u16,
        family: i32,
        take: impl FnMut(Message<'_>),
    ) -> io::Result<()> {
        self.ask(Message { kind, flags: libc::NLM_F_DUMP, body: &[family as u8, 0, 0, 0] }, take)
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
