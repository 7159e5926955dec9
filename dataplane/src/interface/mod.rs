//! Ports that attach to a kernel interface, such as one end of a veth pair.
//!
//! Linux leaves checksums and segmentation to the NIC, and between virtual hosts there is none.
//! `net_af_packet` discards what Linux says of that work, the sender's segment size included, and
//! a guessed size hangs TCP on a narrower path. So such a port sends through its driver, and
//! receives through a socket of ours. Other drivers' frames get what can be done without being told.

mod receiver;
#[allow(unsafe_code)]
mod socket;
mod watch;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub(crate) use self::receiver::Receiver;
use self::socket::Ring;
pub(crate) use self::socket::{Socket, never_wait_to_send};
pub(crate) use self::watch::Watch;
use crate::dpdk::{Mbuf, Pool};
use crate::wire::{ethernet, offload};
use crate::{Device, Error, Port, PortStatus, Rings};

/// Fewer overflow within one scheduler slice at a gigabit.
const DEFAULT_SLOTS: u16 = 4096;

/// Why a frame from the interface got no further.
#[derive(Clone, Copy, Debug)]
enum Loss {
    /// Linux had no room for it, or no way to describe it.
    Missed,
    /// Longer than any IP packet.
    Giant,
    Unfinishable,
    /// Over the port's MTU. Forwarding drops and counts these.
    Oversized,
}

impl Loss {
    const ALL: [Self; 4] = [Self::Missed, Self::Giant, Self::Unfinishable, Self::Oversized];
}

/// A port's kernel interface. Workers count its losses here, and the [`Watch`] reports them.
#[derive(Debug)]
pub(crate) struct Interface {
    port_name: String,
    name: String,
    port_mtu: usize,
    /// The frames that a [`Receiver`]'s ring holds.
    slots: usize,
    /// Whether frames come by a [`Receiver`].
    pub(crate) bypasses_driver: bool,
    socket: Arc<Socket>,
    losses: [AtomicU64; Loss::ALL.len()],
}

impl Device {
    /// The existing kernel interfaces that the device attaches to, those that it receives from first.
    pub fn interfaces(&self) -> impl Iterator<Item = &str> {
        let attaches = ["af_packet", "af_xdp", "pcap"].iter().any(|driver| self.is_virtual(driver));
        let keys = ["iface", "rx_iface", "rx_iface_in", "tx_iface"];
        keys.into_iter().filter(move |_| attaches).flat_map(|key| self.arguments(key))
    }
}

fn unusable(name: &str, error: &io::Error) -> Error {
    Error::new(
        format!("cannot open a packet socket on {name}: {error}"),
        "run as root, on Linux 4.20 or later",
    )
}

impl Interface {
    /// `None` for a port that has no kernel interface.
    pub(crate) fn of(port: &Port, rings: Rings) -> Result<Option<Arc<Self>>, Error> {
        let Some(name) = port.device.interfaces().next() else { return Ok(None) };
        Ok(Some(Arc::new(Self {
            port_name: port.name.clone(),
            name: name.to_owned(),
            port_mtu: port.mtu.into(),
            slots: rings.rx.unwrap_or(DEFAULT_SLOTS).into(),
            bypasses_driver: port.device.is_virtual("af_packet"),
            socket: Arc::new(Socket::open(name).map_err(|error| unusable(name, &error))?),
            losses: Default::default(),
        })))
    }

    /// Follows the name to an interface that has been made again.
    pub(crate) fn reattach(&self) -> Result<(), Error> {
        self.socket.attach(&self.name).map_err(|error| unusable(&self.name, &error))
    }

    /// Starts to receive into `pool`. Call it once at most.
    pub(crate) fn receiver(self: &Arc<Self>, pool: &Arc<Pool>) -> Result<Receiver, Error> {
        // Room for the link headers, and for the ring's own.
        let slot_len = (self.port_mtu + 128).next_multiple_of(1024);
        let ring = Ring::new(self.socket.clone(), slot_len, self.slots)
            .map_err(|error| unusable(&self.name, &error))?;
        Ok(Receiver::new(self.clone(), ring, pool.clone()))
    }

    /// Does what it can for frames that came through the driver.
    #[inline(never)]
    pub(crate) fn finish(&self, burst: &mut [Mbuf]) {
        for mbuf in burst {
            if mbuf.is_chained() {
                self.count(Loss::Oversized);
            } else {
                self.check_length(mbuf.bytes());
                offload::finish_if_undone(mbuf.bytes_mut());
            }
        }
    }

    fn check_length(&self, frame: &[u8]) {
        if ethernet::skip_tags(frame).is_some_and(|(_, start)| frame.len() > start + self.port_mtu)
        {
            self.count(Loss::Oversized);
        }
    }

    fn count(&self, loss: Loss) {
        self.losses[loss as usize].fetch_add(1, Ordering::Relaxed);
    }

    fn lost(&self, loss: Loss) -> u64 {
        let dropped = if let Loss::Missed = loss { self.socket.take_drops() } else { 0 };
        self.losses[loss as usize].fetch_add(dropped, Ordering::Relaxed) + dropped
    }

    /// Adds the frames that never became packets to the device's own count.
    pub(crate) fn report(&self, port: &mut PortStatus) {
        port.device.rx_errors += self.lost(Loss::Giant) + self.lost(Loss::Unfinishable);
        // Where we have a ring, the driver's is never read, and what that misses means nothing.
        if self.bypasses_driver {
            port.device.rx_missed = self.lost(Loss::Missed);
            port.rx_queues = vec![port.rx_packets];
            port.xstats.retain(|name, _| !name.starts_with("rx_"));
        }
    }
}
