//! A blocking netlink socket: requests with their answers, dumps, and events.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_ALIGNTO, NLMSG_DONE, NLMSG_ERROR,
    NetlinkBuffer, NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable,
};
use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{MsgFlags, NetlinkAddr, bind, recv, send, setsockopt, sockopt};
use socket2::{Socket, Type};

use super::Parsed;

/// The kernel fills the datagrams of a dump to half of this.
const BUFFER_LEN: usize = 64 << 10;
/// Room for some 100,000 events. Only those that wait take memory.
const EVENT_ROOM: usize = 64 << 20;
const MAX_DUMP_ATTEMPTS: usize = 5;

/// One message, with its length checked.
pub(in crate::linux) type Message<'a> = NetlinkBuffer<&'a [u8]>;

/// A request that `netlink-packet-route` has no type for.
#[derive(Clone, Copy)]
pub(in crate::linux) struct Raw {
    pub(in crate::linux) message_type: u16,
    pub(in crate::linux) payload: &'static [u8],
}

impl NetlinkSerializable for Raw {
    fn message_type(&self) -> u16 {
        self.message_type
    }

    fn buffer_len(&self) -> usize {
        self.payload.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(self.payload);
    }
}

/// It stays in the namespace that it was opened in.
pub(in crate::linux) struct Netlink {
    socket: OwnedFd,
    buffer: Vec<u8>,
    /// The number of the last request.
    sequence: u32,
}

impl From<OwnedFd> for Netlink {
    fn from(socket: OwnedFd) -> Self {
        Self { socket, buffer: vec![0; BUFFER_LEN], sequence: 0 }
    }
}

impl Netlink {
    /// A routing socket for requests.
    pub(in crate::linux) fn open() -> io::Result<Self> {
        Self::open_for(libc::NETLINK_ROUTE)
    }

    pub(in crate::linux) fn open_for(protocol: i32) -> io::Result<Self> {
        let socket = Socket::new(libc::AF_NETLINK.into(), Type::RAW, Some(protocol.into()))?;
        Ok(OwnedFd::from(socket).into())
    }

    /// A socket for the events of `groups`, each from 1 to 32.
    pub(in crate::linux) fn subscribe(protocol: i32, groups: &[u32]) -> io::Result<Self> {
        let netlink = Self::open_for(protocol)?;
        setsockopt(&netlink.socket, sockopt::RcvBufForce, &EVENT_ROOM)
            .or_else(|_| setsockopt(&netlink.socket, sockopt::RcvBuf, &EVENT_ROOM))?;
        let mask = groups.iter().map(|group| 1 << (group - 1)).sum();
        bind(netlink.socket.as_raw_fd(), &NetlinkAddr::new(0, mask))?;
        Ok(netlink)
    }

    fn receive(&mut self, flags: MsgFlags) -> nix::Result<Vec<Message<'_>>> {
        let len = loop {
            // With MSG_TRUNC, the length is the whole datagram's.
            match recv(self.socket.as_raw_fd(), &mut self.buffer, flags | MsgFlags::MSG_TRUNC) {
                Err(Errno::EINTR) => {}
                other => break other?,
            }
        };
        let mut rest = self.buffer.get(..len).ok_or(Errno::EMSGSIZE)?;
        let mut messages = Vec::new();
        while !rest.is_empty() {
            let message = Message::new_checked(rest).map_err(|_| Errno::EBADMSG)?;
            let padded_len = message.length().next_multiple_of(NLMSG_ALIGNTO.into());
            rest = rest.get(padded_len as usize..).unwrap_or_default();
            messages.push(message);
        }
        Ok(messages)
    }

    /// The next events. `EAGAIN` if there are none, and any other error if some were lost.
    pub(in crate::linux) fn events(&mut self) -> nix::Result<Vec<Message<'_>>> {
        self.receive(MsgFlags::MSG_DONTWAIT)
    }

    /// Drops the events that wait. Returns whether there were any.
    pub(in crate::linux) fn discard_events(&mut self) -> bool {
        let mut any = false;
        while matches!(self.events(), Ok(_) | Err(Errno::ENOBUFS | Errno::EMSGSIZE)) {
            any = true;
        }
        any
    }

    /// Sends a request, and passes `take` each message of the answer. Returns false if Linux
    /// changed what it was listing, so that the answer may lack something.
    pub(in crate::linux) fn ask(
        &mut self,
        request: impl NetlinkSerializable,
        flags: u16,
        mut take: impl FnMut(&Message<'_>),
    ) -> io::Result<bool> {
        self.sequence = self.sequence.wrapping_add(1);
        let sequence = self.sequence;
        let mut header = NetlinkHeader::default();
        (header.flags, header.sequence_number) = (flags | NLM_F_REQUEST | NLM_F_ACK, sequence);
        let mut request = NetlinkMessage::new(header, NetlinkPayload::InnerMessage(request));
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        send(self.socket.as_raw_fd(), &bytes, MsgFlags::empty())?;

        let mut is_consistent = true;
        loop {
            let messages = self.receive(MsgFlags::empty())?;
            // Any others are left over from a request that failed half-way.
            for message in messages.iter().filter(|own| own.sequence_number() == sequence) {
                is_consistent &= message.flags() & NLM_F_DUMP_INTR == 0;
                if matches!(message.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                    let code = message.payload().first_chunk().ok_or(Errno::EBADMSG)?;
                    return match i32::from_ne_bytes(*code) {
                        0.. => Ok(is_consistent),
                        code => Err(io::Error::from_raw_os_error(-code)),
                    };
                }
                take(message);
            }
        }
    }

    /// Every object of one kind. Fails with `Interrupted` if Linux keeps changing them meanwhile.
    pub(in crate::linux) fn dump<T>(
        &mut self,
        request: impl NetlinkSerializable + Clone,
        parse: impl Fn(&[u8]) -> Parsed<T>,
    ) -> io::Result<Vec<T>> {
        for _ in 0..MAX_DUMP_ATTEMPTS {
            let mut all = Vec::new();
            let take = |message: &Message<'_>| all.extend(or_warn(parse(message.payload())));
            if self.ask(request.clone(), NLM_F_DUMP, take)? {
                return Ok(all);
            }
        }
        Err(io::ErrorKind::Interrupted.into())
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// A message that cannot be read is left out, since a guess could misroute.
pub(super) fn or_warn<T>(parsed: Parsed<T>) -> Option<T> {
    parsed.unwrap_or_else(|error| {
        tracing::warn!(
            "ignored a netlink message that cannot be read: {error}; \
             cure: please report this, with `uname -r`"
        );
        None
    })
}
