//! A `net_af_xdp` port on AF_XDP sockets of our own, with a pool's buffers as their memory.
//!
//! DPDK's driver attaches an XDP program at each start and detaches it at each stop, for which many
//! NICs drop their link. Under zero copy it also lends a NIC no more buffers than its receive ring
//! holds, so a process that hangs leaves none for the kernel's path.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use arrayvec::ArrayVec;
use xdp::{Hook, Nic, Occupant, Options, Receiver, RingSizes, Sender, Socket};

use super::loans::{Loans, MAX_FRAME_LEN};
use super::probed::Started;
use super::{
    Abilities, BURST, DeviceCounters, Eal, Mbuf, Pool, Port, PortSetup, RxQueue, TxQueue, free_all,
    push_within_capacity,
};
use crate::wire::ethernet;
use crate::{Device, Error};

/// Bounds the frames in a NIC's own ring. Some drivers report none as sent until a quarter of that is.
const COMPLETION_RING: usize = 2048;
/// The kernel tells late of the buffers that it has taken, so the fill ring has this room to spare.
const FILL_SLACK: usize = 1024;

fn failed(error: io::Error) -> Error {
    Error::new(error.to_string(), "`fairway doctor FILE` checks what AF_XDP needs")
}

/// The buffers that a queue keeps lent beyond its ring's, so that the NIC goes on when that is full.
fn spare_loans(nic: &Nic) -> usize {
    nic.rx_ring() + 2 * BURST
}

/// An interface that has been looked at, and not yet changed.
pub(crate) struct ProbedSockets {
    device: Device,
    options: Options,
    nic: Nic,
    queues: Range<u32>,
    abilities: Abilities,
}

impl ProbedSockets {
    /// `None` if `device` is for DPDK's driver: by its kind, its arguments, or an XDP program of another's.
    pub(crate) fn open(device: &Device) -> Result<Option<Self>, Error> {
        let options = Options::parse(device.devargs()).ok().filter(|_| device.is_virtual("af_xdp"));
        let Some(options) = options else { return Ok(None) };
        if let Occupant::Other { .. } = Occupant::of(&options.interface).map_err(failed)? {
            return Ok(None);
        }
        let nic = Nic::named(&options.interface).map_err(failed)?;
        let channels = nic.channels();
        let queues = options.queues.clone().unwrap_or(0..channels.rx);
        if queues.end > channels.rx {
            return Err(Error::new(
                format!("{} has no queue {}", nic.name(), queues.end - 1),
                "leave out `start_queue` and `queue_count`, and every queue is used",
            ));
        }
        let senders = channels.tx.min(queues.end).saturating_sub(queues.start).max(1);
        let framing = ethernet::HEADER_LEN + ethernet::MAX_TAGS * ethernet::TAG_LEN;
        let max_mtu = (MAX_FRAME_LEN - framing) as u16;
        let abilities = Abilities::of_sockets(queues.len() as u16, senders as u16, max_mtu);
        Ok(Some(Self { device: device.clone(), options, nic, queues, abilities }))
    }

    pub(crate) fn abilities(&self) -> &Abilities {
        &self.abilities
    }

    /// The most buffers that the sockets of one queue of `interface` keep, beyond their RX and TX rings.
    pub(crate) fn buffers_held(interface: &str) -> usize {
        Nic::named(interface).map_or(0, |nic| spare_loans(&nic)) + COMPLETION_RING
    }

    /// Attaches the XDP program, and binds a socket to each queue, which receives into `pool`.
    pub(crate) fn start(
        self,
        setup: &PortSetup,
        eal: &Arc<Eal>,
        pool: &Arc<Pool>,
    ) -> Result<Started, Error> {
        let mac = setup.mac.map_or_else(|| self.nic.mac(), Ok).map_err(failed)?;
        let hook = Arc::new(Hook::attach(self.nic.name()).map_err(failed)?);
        let missed_before = self.nic.rx_missed().unwrap_or(0);
        let mut sockets = Sockets { hook, all: Vec::new(), missed_before };
        let halves = self.queues.clone().map(|queue| self.bind(queue, setup, &mut sockets, pool));
        let (rx, mut tx): (Vec<_>, Vec<_>) = halves.collect::<io::Result<_>>().map_err(failed)?;
        tx.truncate(setup.tx_queues.into());
        let warnings = sockets.begin();
        let (device, setup, ring) = (self.device, setup.clone(), COMPLETION_RING as u16);
        let port = Arc::new(Port::on_sockets(device, sockets, setup, mac, ring, eal, pool));
        Ok(Started {
            rx: (0..).zip(rx).map(|(at, own)| RxQueue::new(port.clone(), at).on(own)).collect(),
            tx: (0..).zip(tx).map(|(at, own)| TxQueue::new(port.clone(), at).on(own)).collect(),
            port,
            warnings,
        })
    }

    fn bind(
        &self,
        queue: u32,
        setup: &PortSetup,
        sockets: &mut Sockets,
        pool: &Arc<Pool>,
    ) -> io::Result<(SocketRx, SocketTx)> {
        let [rx_ring, tx_ring] = [setup.rings.rx, setup.rings.tx].map(usize::from);
        let (target, first) = (rx_ring + spare_loans(&self.nic), sockets.all.first());
        let sizes = RingSizes::new(rx_ring, target + FILL_SLACK, tx_ring, COMPLETION_RING);
        let umem = first.is_none().then(|| pool.umem());
        let (socket, receiver, sender) = Socket::open(umem, sizes, self.options.busy_budget)?;
        let mut rx = SocketRx { receiver, loans: Loans::new(pool), target };
        rx.refill();
        let must_copy = self.options.force_copy || !sockets.hook.is_native();
        match first {
            None => socket.bind(&self.nic, queue, must_copy)?,
            Some(first) => socket.bind_beside(&self.nic, queue, first)?,
        }
        sockets.hook.add_socket(queue, &socket)?;
        sockets.all.push(socket);
        Ok((rx, SocketTx { sender, loans: Loans::new(pool), sent: Vec::with_capacity(BURST) }))
    }
}

/// A port's sockets. Dropping them removes the XDP program, unless the port fails open.
#[derive(Debug)]
pub(super) struct Sockets {
    pub(super) hook: Arc<Hook>,
    /// At least one, once the port has started.
    all: Vec<Arc<Socket>>,
    /// The NIC's count at the start.
    missed_before: u64,
}

impl Sockets {
    /// Logs how they work, and returns what works less well than it should.
    fn begin(&self) -> Vec<Error> {
        let (hook, first, name) = (&self.hook, &self.all[0], self.hook.nic().name());
        if hook.peer().is_none() {
            hook.gate().extend(u64::MAX, xdp::now_ns());
        }
        tracing::info!(
            "{name}: AF_XDP; queues: {}; {}; {}",
            self.all.len(),
            match (first.is_zero_copy(), hook.is_native()) {
                (true, _) => "zero copy",
                (false, true) => "frames are copied",
                (false, false) => "frames are copied, and XDP is generic",
            },
            if first.is_busy_polling() { "busy polling" } else { "no busy polling" },
        );
        let deferral = first.is_busy_polling().then(|| hook.defer_interrupts().err()).flatten();
        let interrupts = deferral.map(|error| {
            Error::new(
                format!("{name} keeps its interrupts while it is polled, which is slower: {error}"),
                "let the router write to /sys, or add `busy_budget=0` to the port's `device`",
            )
        });
        let tags = hook.nic().strips_tags().then(|| {
            Error::new(
                format!("{name} insists on taking VLAN tags out of frames, so they would be lost"),
                "carry only untagged frames, or use net_af_packet or vfio-pci",
            )
        });
        interrupts.into_iter().chain(tags).collect()
    }

    /// The kernel's counters, summed over the queues, and how the sockets work.
    pub(super) fn xstats(&self) -> BTreeMap<&'static str, u64> {
        let mut sums = BTreeMap::from([
            ("xdp_native", self.hook.is_native().into()),
            ("xdp_zero_copy", self.all[0].is_zero_copy().into()),
            ("xdp_busy_polling", self.all[0].is_busy_polling().into()),
        ]);
        for (name, count) in self.all.iter().flat_map(|socket| socket.statistics()) {
            *sums.entry(name).or_default() += count;
        }
        sums
    }

    pub(super) fn counters(&self) -> DeviceCounters {
        let (all, in_nic) = (self.xstats(), self.hook.nic().rx_missed().unwrap_or(0));
        DeviceCounters {
            // Not their sum, since drivers such as veth also count what a full socket refuses.
            rx_missed: all["rx_ring_full"].max(in_nic.saturating_sub(self.missed_before)),
            rx_errors: all["rx_invalid_descs"],
            rx_no_buffer: all["rx_dropped"],
            tx_errors: all["tx_invalid_descs"],
        }
    }
}

impl Drop for Sockets {
    fn drop(&mut self) {
        // One that has been deleted has taken the program with it.
        let (name, is_there) = (self.hook.nic().name(), self.hook.nic().mac().is_ok());
        if is_there
            && self.hook.peer().is_none()
            && let Err(error) = self.hook.remove(true)
        {
            tracing::warn!("{name} is not as it was found: {error}");
        }
    }
}

#[derive(Debug)]
pub(super) struct SocketRx {
    receiver: Receiver,
    loans: Loans,
    /// How many buffers to keep lent.
    target: usize,
}

impl SocketRx {
    /// Adds what has arrived to `burst`, up to `max`. Returns how many frames that was.
    #[inline(never)]
    pub(super) fn receive(&mut self, burst: &mut Vec<Mbuf>, max: usize) -> usize {
        let before = burst.len();
        self.receiver.receive(max, |frame| {
            if let Some(mbuf) = self.loans.take_frame(frame) {
                // A NIC or another core has written it.
                mbuf.prefetch();
                push_within_capacity(burst, mbuf);
            }
        });
        self.refill();
        burst.len() - before
    }

    #[inline]
    fn refill(&mut self) {
        while self.loans.count() + BURST <= self.target && self.receiver.room() >= BURST {
            let Some(buffers) = self.loans.lend_empty() else { return };
            self.receiver.fill(buffers.into_iter());
        }
    }
}

#[derive(Debug)]
pub(super) struct SocketTx {
    sender: Sender,
    loans: Loans,
    /// Empty between two calls.
    sent: Vec<Mbuf>,
}

impl SocketTx {
    /// Sends up to `count` packets from the front of `burst`. Returns how many it took.
    #[inline(never)]
    pub(super) fn send(&mut self, burst: &mut Vec<Mbuf>, count: usize) -> usize {
        let taken = count.min(self.sender.room()).min(BURST);
        let frames: ArrayVec<_, BURST> =
            burst.drain(..taken).filter_map(|mbuf| self.loans.lend(mbuf)).collect();
        self.sender.send(frames.into_iter());
        loop {
            self.sender.reclaim(BURST, |buffer| self.sent.extend(self.loans.take_back(buffer)));
            let is_last = self.sent.len() < BURST;
            free_all(&mut self.sent);
            if is_last {
                return taken;
            }
        }
    }
}
