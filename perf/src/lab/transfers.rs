//! Both ends of every TCP flow, served by one thread.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

use super::Flow;
use super::network::{ECN_RECEIVER, Network, RECEIVER, flow_address, flow_index};

const PORT: u16 = 5001;
const CHUNK: usize = 64 * 1024;

/// What a socket is for. Its index in [`Transfers::sockets`] is its epoll token.
#[derive(Clone, Copy)]
enum Role {
    Listener,
    Sender(usize),
    Receiver(usize),
}

pub(super) struct Transfers {
    epoll: Epoll,
    sockets: Vec<(Socket, Role)>,
    received: Vec<u64>,
    chunk: Vec<u8>,
}

impl Transfers {
    /// Listens for `flows` flows, and starts none.
    pub fn new(network: &Network, flows: usize) -> Result<Self> {
        // Two sockets a flow soon pass the usual soft limit of 1024.
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;

        let listener = network.receivers.enter(|| bound_socket(Ipv4Addr::UNSPECIFIED, PORT))?;
        listener.listen(i32::MAX)?;
        let mut transfers = Self {
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            sockets: Vec::new(),
            received: vec![0; flows],
            chunk: vec![0; CHUNK],
        };
        transfers.watch(listener, Role::Listener)?;
        Ok(transfers)
    }

    pub fn start(&mut self, network: &Network, flows: &[Flow]) -> Result<()> {
        network.senders.enter(|| {
            flows.iter().enumerate().try_for_each(|(index, flow)| {
                self.watch(connect(index, flow)?, Role::Sender(index))
            })
        })
    }

    /// The bytes that each flow has delivered to its receiving application.
    pub fn received(&self) -> &[u64] {
        &self.received
    }

    /// Serves the sockets that are ready, waiting at most `wait`, rounded up to a millisecond.
    pub fn serve(&mut self, wait: Duration) -> Result<()> {
        let mut events = [EpollEvent::empty(); 64];
        let timeout = EpollTimeout::try_from(wait + Duration::from_micros(999))?;
        let ready = match self.epoll.wait(&mut events, timeout) {
            Err(Errno::EINTR) => 0,
            ready => ready?,
        };
        for event in &events[..ready] {
            let (socket, role) = &mut self.sockets[event.data() as usize];
            let broke = |flow: usize| move || format!("flow {} broke", flow + 1);
            match *role {
                Role::Sender(flow) => {
                    unless_blocked(socket.write(&self.chunk)).with_context(broke(flow))?;
                }
                Role::Receiver(flow) => {
                    let read = unless_blocked(socket.read(&mut self.chunk));
                    self.received[flow] += read.with_context(broke(flow))?.unwrap_or(0) as u64;
                }
                Role::Listener => {
                    if let Some((socket, peer)) = unless_blocked(socket.accept())? {
                        let peer = peer.as_socket_ipv4().context("a flow is not IPv4")?;
                        socket.set_nonblocking(true)?;
                        self.watch(socket, Role::Receiver(flow_index(*peer.ip())))?;
                    }
                }
            }
        }
        Ok(())
    }

    fn watch(&mut self, socket: Socket, role: Role) -> Result<()> {
        let interest = match role {
            Role::Sender(_) => EpollFlags::EPOLLOUT,
            Role::Listener | Role::Receiver(_) => EpollFlags::EPOLLIN,
        };
        // A socket that closes gracefully would keep its namespace alive for minutes.
        socket.set_linger(Some(Duration::ZERO))?;
        self.epoll.add(&socket, EpollEvent::new(interest, self.sockets.len() as u64))?;
        self.sockets.push((socket, role));
        Ok(())
    }
}

fn bound_socket(address: Ipv4Addr, port: u16) -> Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SocketAddr::new(IpAddr::V4(address), port).into())?;
    Ok(socket)
}

fn connect(index: usize, flow: &Flow) -> Result<Socket> {
    let socket = bound_socket(flow_address(index), 0)?;
    let kind = flow.kind.as_str();
    socket.set_tcp_congestion(kind.as_bytes()).with_context(|| {
        format!("this kernel does not offer {kind}\nload it with `sudo modprobe tcp_{kind}`")
    })?;
    let receiver = if flow.ecn { ECN_RECEIVER } else { RECEIVER };
    match socket.connect(&SocketAddr::from((receiver, PORT)).into()) {
        Err(error) if error.raw_os_error() != Some(Errno::EINPROGRESS as i32) => Err(error.into()),
        _ => Ok(socket),
    }
}

fn unless_blocked<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}
