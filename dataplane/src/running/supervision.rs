//! The loop that looks after the devices.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use super::Dataplane;
use crate::supervisor::Supervisor;
use crate::{Error, Mac, Plan};

/// A bond's LACP frames must be sent within 100 ms.
const PERIOD: Duration = Duration::from_millis(50);

impl Dataplane {
    /// Looks after the devices of `plan`, which must be the one that was started: recovers from their
    /// resets and removals, and keeps LACP going. Give it a thread of its own.
    ///
    /// `spread` lists the ports that were given to [`spread`](Self::spread). Between two rounds it calls
    /// `wait` with a time to wait, and it returns once that gives false. It fails if only a restart can
    /// bring a port back.
    pub fn supervise(
        &self,
        plan: &Plan,
        spread: &[usize],
        mut wait: impl FnMut(Duration) -> bool,
    ) -> Result<(), Error> {
        let supervisor = |(index, port): (usize, _)| {
            let rss_workers = if spread.contains(&index) { 1 } else { plan.workers.len() };
            Supervisor::new(port, &self.devices[index], self.interfaces.of(index), rss_workers)
        };
        let mut supervisors: Vec<_> = plan.ports.iter().enumerate().map(supervisor).collect();
        // A worker that does not answer may still be inside the driver, so nothing may close until it does.
        let finish_bursts = || while self.finish_bursts().is_err() {};
        let eal = self.devices[0].eal();
        std::thread::scope(|scope| {
            // On its own thread, since a NIC can take longer to start than a partner waits for LACP.
            let (_running, stopped) = mpsc::channel();
            scope.spawn(move || self.send_lacp(plan, &stopped));
            eal.as_lcore(|| {
                while wait(PERIOD) {
                    eal.run_timers();
                    supervisors.iter_mut().try_for_each(|port| port.tend(finish_bursts))?;
                }
                Ok(())
            })
        })
    }

    fn send_lacp(&self, plan: &Plan, stopped: &Receiver<()>) {
        let bonds: Vec<_> =
            (0..plan.ports.len()).filter(|&port| plan.ports[port].device.is_bond()).collect();
        while !bonds.is_empty() && stopped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
            for &bond in &bonds {
                // A worker that misses this round sends them in the next.
                let _ = self.visit_tx_stages(bond, (), |(), stage, _| stage.send_lacp());
            }
        }
    }

    /// Names the multicast groups that a port must receive, for a device that may not take them all.
    pub fn set_multicast(&self, port: usize, groups: &[Mac]) -> Result<(), Error> {
        self.devices[port].set_multicast(groups)
    }
}
