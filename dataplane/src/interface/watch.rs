//! Says why frames do not cross a kernel interface, so that no worker has to.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::{Interface, Loss};
use crate::{Buffers, Error, Plan, Status};

const PERIOD: Duration = Duration::from_millis(500);
/// The least time between two messages about one trouble.
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

/// Each port's interface, and a thread that looks at them until this is dropped.
pub(crate) struct Watch {
    by_port: Vec<Option<Arc<Interface>>>,
    _running: mpsc::Sender<()>,
}

impl Watch {
    pub(crate) fn start(plan: &Plan, buffers: &Buffers) -> Result<Self, Error> {
        let by_port = plan
            .ports
            .iter()
            .enumerate()
            .map(|(index, port)| {
                Interface::of(port, buffers.rings_of(index))
                    .map_err(|error| error.on_port(&port.name))
            })
            .collect::<Result<Vec<_>, _>>()?;
        super::socket::never_wait_to_send();
        let mut watched: Vec<_> = by_port.iter().flatten().cloned().map(Watched::new).collect();
        watched.iter_mut().for_each(Watched::look);
        let (_running, dropped) = mpsc::channel();
        if !watched.is_empty() {
            std::thread::spawn(move || {
                while dropped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                    watched.iter_mut().for_each(Watched::look);
                }
            });
        }
        Ok(Self { by_port, _running })
    }

    pub(crate) fn of(&self, port: usize) -> Option<&Arc<Interface>> {
        self.by_port[port].as_ref()
    }

    pub(crate) fn report(&self, status: &mut Status) {
        for (port, interface) in status.ports.iter_mut().zip(&self.by_port) {
            interface.iter().for_each(|interface| interface.report(port));
        }
    }
}

struct Watched {
    interface: Arc<Interface>,
    reported: [u64; Loss::ALL.len()],
    /// When each trouble, known by its cure, was last told.
    told: HashMap<String, Instant>,
}

impl Watched {
    fn new(interface: Arc<Interface>) -> Self {
        Self { interface, reported: Default::default(), told: HashMap::new() }
    }

    fn look(&mut self) {
        if let Some(trouble) = self.interface.trouble() {
            self.tell(&trouble);
        }
        for loss in Loss::ALL {
            let total = self.interface.lost(loss);
            let new = total - self.reported[loss as usize];
            if new > 0 && self.tell(&self.interface.explain(loss, new)) {
                self.reported[loss as usize] = total;
            }
        }
    }

    fn tell(&mut self, trouble: &Error) -> bool {
        let is_due =
            self.told.get(trouble.cure()).is_none_or(|told| told.elapsed() >= BETWEEN_WARNINGS);
        if is_due {
            self.told.insert(trouble.cure().to_owned(), Instant::now());
            let port = &self.interface.port_name;
            tracing::warn!("port {port:?}: {}; cure: {}", trouble.cause(), trouble.cure());
        }
        is_due
    }
}

impl Interface {
    fn trouble(&self) -> Option<Error> {
        let Self { name, port_mtu, .. } = self;
        let (cause, cure) = match self.socket.state() {
            // The supervisor tells of one that is gone.
            Err(_) => return None,
            Ok(state) if !state.is_up => ("is down".to_owned(), format!("ip link set {name} up")),
            Ok(state) if state.mtu < *port_mtu => (
                format!(
                    "has an MTU of {}, below the port's, so Linux drops full frames",
                    state.mtu
                ),
                format!("ip link set {name} mtu {port_mtu}, or lower the port's `mtu`"),
            ),
            Ok(_) => return None,
        };
        Some(Error::new(format!("{name} {cause}"), cure))
    }

    fn explain(&self, loss: Loss, count: u64) -> Error {
        let mtu = self.port_mtu;
        let (cause, cure) = match loss {
            Loss::Missed => (
                "came faster than the worker read them, or used UDP segmentation offload before Linux 6.2",
                "give the worker a core of its own, raise `rx_ring`, or on the sender: ethtool -K DEVICE tx-udp-segmentation off".to_owned(),
            ),
            Loss::Giant => (
                "were over 64 kB (BIG TCP)",
                "on the sender: ip link set DEVICE gso_max_size 65536".to_owned(),
            ),
            Loss::Unfinishable => (
                "needed an offload that the router lacks, such as segmentation in a tunnel or SCTP's checksum",
                "on the sender: ethtool -K DEVICE tx off".to_owned(),
            ),
            Loss::Oversized if self.bypasses_driver => (
                "were over the port's MTU",
                format!("raise the port's `mtu`, or on the sender: ip link set DEVICE mtu {mtu}"),
            ),
            Loss::Oversized => (
                "were over the port's MTU, and this driver cannot segment them",
                format!("use net_af_packet, or on the sender: ethtool -K DEVICE tx off; ip link set DEVICE mtu {mtu}"),
            ),
        };
        Error::new(format!("dropped {count} frames from {} that {cause}", self.name), cure)
    }
}
