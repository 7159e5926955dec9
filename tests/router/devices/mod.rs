//! What a port's devices do: they go and come back, join in bonds, and drain at their own speed.

mod bond;
mod line;
mod loss;
mod setup;

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use perf::rig::Namespace;

/// The longest that a port may take to forward again, once its device is back.
pub const RECOVERY: Duration = Duration::from_secs(5);

/// One UDP flow from a host to another's address.
pub struct Flow {
    sender: UdpSocket,
    receiver: UdpSocket,
}

impl Flow {
    pub fn new(from: &Namespace, at: &Namespace, to: &str) -> Self {
        let bind = || Ok(UdpSocket::bind("0.0.0.0:0")?);
        let (sender, receiver) = (from.enter(bind).unwrap(), at.enter(bind).unwrap());
        sender.connect((to, receiver.local_addr().unwrap().port())).unwrap();
        receiver.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
        Self { sender, receiver }
    }

    pub fn send(&self, packets: usize) {
        (0..packets).for_each(|_| _ = self.sender.send(&[0; 8]));
    }

    /// Sends until a packet of this call arrives, which must be within `limit`. Returns how long that took.
    #[track_caller]
    pub fn passes_within(&self, limit: Duration) -> Duration {
        let (start, token) = (Instant::now(), fastrand::u64(..).to_be_bytes());
        loop {
            // An ICMP error of an earlier packet can fail it.
            let _ = self.sender.send(&token);
            let mut arrival = [0; 8];
            while self.receiver.recv(&mut arrival).is_ok() {
                if arrival == token {
                    return start.elapsed();
                }
            }
            assert!(start.elapsed() < limit, "nothing passed for {limit:?}");
        }
    }
}
