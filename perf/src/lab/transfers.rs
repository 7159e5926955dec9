//! Both ends of every TCP connection, served by one thread.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aqm::Nanos;
use fastrand::Rng;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use sim::{Flow, Kind, Traffic};
use socket2::{Domain, Socket, Type};

use super::Experiment;
use super::experiment::tcp;
use super::network::{Network, flow_port, host_address, peer_address};

const CHUNK: usize = 64 * 1024;
/// Ethernet, IPv4 and TCP without options, which is what an MSS leaves out.
const BARE_HEADERS: u16 = 54;

#[derive(Clone, Copy)]
enum Role {
    Listener,
    Receiver,
    /// Never runs dry.
    Bulk,
    /// Has `left` bytes to write, and then waits for the receiver to hang up.
    Short {
        /// An index into [`Transfers::short`].
        number: usize,
        left: u64,
    },
}

struct End {
    socket: Socket,
    flow: usize,
    role: Role,
}

#[derive(Clone, Copy)]
enum Action {
    Start,
    Transfer(u64),
    Stop,
}

/// One short transfer.
pub(super) struct Transfer {
    pub flow: usize,
    pub start: Nanos,
    /// From the SYN to the receiver's answer to the last byte, if that came.
    pub took: Option<Nanos>,
}

pub(super) struct Transfers<'a> {
    flows: &'a [Flow],
    /// What is still to be done, last first.
    agenda: Vec<(Nanos, usize, Action)>,
    epoll: Epoll,
    /// By epoll token.
    ends: HashMap<u64, End>,
    next_token: u64,
    /// Linux has no socket option for ECN. It reads this sysctl as a connection opens.
    ecn_switch: File,
    chunk: Vec<u8>,
    /// Those that have started.
    pub short: Vec<Transfer>,
}

impl<'a> Transfers<'a> {
    /// Listens for every TCP flow, and starts none. Serve it from the senders' namespace.
    pub fn new(network: &Network, experiment: &'a Experiment) -> Result<Self> {
        let flows = &experiment.scenario.flows;
        // Three sockets a flow soon pass the usual soft limit of 1024.
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;

        let ecn_switch = || Ok(File::options().write(true).open("/proc/sys/net/ipv4/tcp_ecn")?);
        let mut transfers = Self {
            flows,
            agenda: agenda(experiment),
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            ends: HashMap::new(),
            next_token: 0,
            ecn_switch: network.senders.enter(ecn_switch)?,
            chunk: vec![0; CHUNK],
            short: Vec::new(),
        };
        network.receivers.enter(|| {
            for (index, flow) in flows.iter().enumerate().filter(|(_, flow)| tcp(flow).is_some()) {
                let socket = tcp_socket(flow, Ipv4Addr::UNSPECIFIED, flow_port(index))?;
                if flow.line_loss > 0.0 {
                    socket.attach_filter(&super::filters::lossy(flow.line_loss))?;
                }
                socket.listen(i32::MAX)?;
                transfers.watch(End { socket, flow: index, role: Role::Listener })?;
            }
            Ok(())
        })?;
        Ok(transfers)
    }

    /// Whether a short transfer is under way.
    pub fn any_unfinished(&self) -> bool {
        self.ends.values().any(|end| matches!(end.role, Role::Short { .. }))
    }

    /// Does what is due, by a clock that starts at `origin`, and serves the sockets that are ready.
    /// Waits for one until `deadline` at most, rounded up to a millisecond.
    pub fn serve(&mut self, origin: Instant, mut deadline: Instant) -> Result<()> {
        while let Some(&(time, flow, action)) = self.agenda.last() {
            let due = origin + time.into();
            if due > Instant::now() {
                deadline = deadline.min(due);
                break;
            }
            self.agenda.pop();
            match action {
                Action::Start => self.open(flow, Role::Bulk)?,
                Action::Transfer(left) => {
                    self.short.push(Transfer { flow, start: elapsed(origin), took: None });
                    self.open(flow, Role::Short { number: self.short.len() - 1, left })?;
                }
                Action::Stop => self.ends.retain(|_, end| end.flow != flow),
            }
        }

        let mut events = [EpollEvent::empty(); 64];
        let wait = deadline.saturating_duration_since(Instant::now());
        let timeout = EpollTimeout::try_from(wait + Duration::from_micros(999))?;
        let ready = match self.epoll.wait(&mut events, timeout) {
            Err(Errno::EINTR) => 0,
            ready => ready?,
        };
        for event in &events[..ready] {
            let token = event.data();
            let flow = self.ends[&token].flow;
            match self.attend(token, origin) {
                Ok(()) => {}
                Err(error) => match error.downcast_ref().map(io::Error::kind) {
                    Some(ErrorKind::WouldBlock) => {}
                    // Under heavy loss TCP gives up. That is a result, and shows as one.
                    Some(
                        ErrorKind::TimedOut | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe,
                    ) => {
                        self.ends.remove(&token);
                    }
                    _ => return Err(error.context(format!("flow {} broke", flow + 1))),
                },
            }
        }
        Ok(())
    }

    fn attend(&mut self, token: u64, origin: Instant) -> Result<()> {
        let End { socket, flow, role } = self.ends.get_mut(&token).expect("it is watched");
        let flow = *flow;
        match role {
            Role::Listener => {
                let (socket, _) = socket.accept()?;
                socket.set_nonblocking(true)?;
                self.watch(End { socket, flow, role: Role::Receiver })?;
            }
            Role::Receiver => {
                if socket.read(&mut self.chunk)? == 0 {
                    self.ends.remove(&token);
                }
            }
            Role::Bulk => drop(socket.write(&self.chunk)?),
            &mut Role::Short { number, left: 0 } => {
                if let Some(error) = socket.take_error()?
                    && error.kind() == ErrorKind::TimedOut
                {
                    return Err(error.into());
                }
                let transfer = &mut self.short[number];
                transfer.took = Some(elapsed(origin) - transfer.start);
                self.ends.remove(&token);
            }
            Role::Short { left, .. } => {
                // Holding back the last segment lets the FIN travel in it.
                let chunk = &self.chunk[..CHUNK.min(*left as usize)];
                *left -= socket.send_with_flags(chunk, nix::libc::MSG_MORE)? as u64;
                if *left == 0 {
                    socket.shutdown(Shutdown::Write)?;
                    self.epoll
                        .modify(&*socket, &mut EpollEvent::new(EpollFlags::EPOLLIN, token))?;
                }
            }
        }
        Ok(())
    }

    fn open(&mut self, index: usize, role: Role) -> Result<()> {
        let flow = &self.flows[index];
        let socket = tcp_socket(flow, host_address(flow.host), 0)?;
        socket.set_tcp_mss((flow.size - BARE_HEADERS).into())?;
        socket.set_tos_v4(u32::from(flow.dscp) << 2)?;
        self.ecn_switch.write_at(if flow.ecn { b"1" } else { b"0" }, 0)?;
        match socket.connect(&SocketAddr::from((peer_address(flow.peer), flow_port(index))).into())
        {
            Err(error) if error.raw_os_error() != Some(Errno::EINPROGRESS as i32) => {
                Err(error).with_context(|| format!("flow {} cannot connect", index + 1))
            }
            _ => self.watch(End { socket, flow: index, role }),
        }
    }

    fn watch(&mut self, end: End) -> Result<()> {
        let interest = match end.role {
            Role::Bulk | Role::Short { .. } => EpollFlags::EPOLLOUT,
            Role::Listener | Role::Receiver => EpollFlags::EPOLLIN,
        };
        // A socket that closes gracefully would keep its namespace alive for minutes.
        end.socket.set_linger(Some(Duration::ZERO))?;
        self.epoll.add(&end.socket, EpollEvent::new(interest, self.next_token))?;
        self.ends.insert(self.next_token, end);
        self.next_token += 1;
        Ok(())
    }
}

fn elapsed(origin: Instant) -> Nanos {
    Nanos(origin.elapsed().as_nanos() as u64)
}

/// Everything that the TCP flows do, last first.
fn agenda(experiment: &Experiment) -> Vec<(Nanos, usize, Action)> {
    let mut random = Rng::with_seed(experiment.scenario.seed.rotate_left(32));
    let mut agenda = Vec::new();
    for (index, flow) in experiment.scenario.flows.iter().enumerate() {
        let (mut time, end) = (flow.start, experiment.end_of(flow));
        match flow.traffic {
            Traffic::Bulk(_) if time < end && !flow.l4s => {
                agenda.extend([(time, index, Action::Start), (end, index, Action::Stop)]);
            }
            Traffic::Transfers(_, short) => loop {
                time += short.gap(&mut random);
                if time >= end {
                    break;
                }
                agenda.push((
                    time,
                    index,
                    Action::Transfer(short.size(&mut random).round() as u64),
                ));
            },
            _ => {}
        }
    }
    agenda.sort_by_key(|&(time, ..)| time);
    agenda.reverse();
    agenda
}

fn tcp_socket(flow: &Flow, address: Ipv4Addr, port: u16) -> Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
    let name = match flow.kind {
        Kind::Cubic => "cubic",
        Kind::Bbr => "bbr",
        _ => "reno",
    };
    socket.set_tcp_congestion(name.as_bytes()).with_context(|| {
        format!("this kernel does not offer {name}\nload it with `sudo modprobe tcp_{name}`")
    })?;
    socket.bind(&SocketAddr::from((address, port)).into())?;
    Ok(socket)
}
