//! The loop that looks after the devices.

use std::time::Duration;

use super::Dataplane;
use crate::supervisor::{PERIOD, Supervisor};
use crate::{Error, Mac, Plan};

impl Dataplane {
    /// Looks after the devices of `plan`, which must be the one that was started: recovers from their
    /// resets and removals, and keeps LACP going. Give it a thread of its own.
    ///
    /// Between two rounds it calls `wait` with a time to wait, and it returns once that gives false.
    /// It fails if only a restart can bring a port back.
    pub fn supervise(
        &self,
        plan: &Plan,
        mut wait: impl FnMut(Duration) -> bool,
    ) -> Result<(), Error> {
        let supervisor = |(index, port): (usize, _)| {
            Supervisor::new(
                port,
                &self.devices[index],
                self.interfaces.of(index),
                plan.workers.len() > 1,
            )
        };
        let mut supervisors: Vec<_> = plan.ports.iter().enumerate().map(supervisor).collect();
        // A worker that does not answer may still be inside the driver, so nothing may close until it does.
        let finish_bursts = || while self.finish_bursts().is_err() {};
        let eal = self.devices[0].eal();
        eal.as_lcore(|| {
            while wait(PERIOD) {
                eal.run_timers();
                supervisors.iter_mut().try_for_each(|port| port.tend(finish_bursts))?;
                for port in (0..plan.ports.len()).filter(|&port| plan.ports[port].device.is_bond())
                {
                    // A worker that misses this round sends them in the next.
                    let _ = self.visit_tx_stages(port, (), |(), stage, _| stage.send_lacp());
                }
            }
            Ok(())
        })
    }

    /// Names the multicast groups that a port must receive, for a device that may not take them all.
    pub fn set_multicast(&self, port: usize, groups: &[Mac]) -> Result<(), Error> {
        self.devices[port].set_multicast(groups)
    }
}
