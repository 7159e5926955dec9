//! Gives the workers circuits to shape and flows to sample, and reads what they have found.

use std::net::IpAddr;
use std::sync::Arc;
use std::thread;

use aqm::{Direction, FlowKey, FlowPolicy, Link, Tree, TreeShaper};
use subscribers::{Addresses, Placement, Unknown};

use super::Dataplane;
use crate::circuits::{CircuitStage, Finder, Side, Strangers};
use crate::dpdk::Flag;
use crate::ids::PortId;
use crate::{CircuitPorts, Error, Samples};

impl Dataplane {
    /// A tree that these workers can share, with a root for each of `ports`.
    pub fn tree_for(&self, ports: &CircuitPorts) -> Result<Arc<Tree>, Error> {
        let roots = ports.down.len().max(ports.up.len()).max(1);
        Tree::with_trunks(self.mailboxes.len(), roots, ports.trunks())
            .map(Arc::new)
            .map_err(no_space)
    }

    /// Shapes by `placement` what arrives or leaves by the ports that face the subscribers. Call it
    /// before [`open`](Self::open), on a packet path that was started with [buffers to hold](Self::start_with).
    pub fn start_circuits(&self, placement: &Placement, ports: &CircuitPorts) -> Result<(), Error> {
        ports.dedicated.iter().try_for_each(|&port| self.put_behind_circuits(port.into()))?;
        let side = |port: usize| {
            let root = |direction: Direction| {
                let root = ports.of(direction).iter().position(|&it| it == port);
                root.filter(|&root| root < placement.ports()[direction as usize].len()).unwrap_or(0)
            };
            let flow_key = self.shaping(port.into()).config.flow_key();
            Side::new(self.link(port), flow_key, Direction::BOTH.map(root))
        };
        let new_stage = || {
            let packets = self.held_buffers / self.mailboxes.len();
            let shaper = TreeShaper::new(placement.tree().clone(), packets).map_err(no_space)?;
            let finder = Finder::new(placement.addresses().clone(), self.flow_seed);
            Ok(Box::new(CircuitStage::new(
                shaper,
                finder,
                (0..self.devices.len()).map(side).collect(),
                ports.clone(),
            )))
        };
        for (mailbox, worker) in self.mailboxes.iter().zip(&self.blank.workers) {
            let stage = Some(on_core(worker.core, new_stage)?);
            mailbox.visit(stage, |stage, worker| worker.output().circuits = stage.take())?;
        }
        Ok(())
    }

    /// Sets whether the subscribers' packets are only counted. Their `ports` then do not shape either.
    pub fn set_observing(&self, ports: &CircuitPorts, is_observing: bool) -> Result<(), Error> {
        let set_ports = || {
            let mut all = ports.down.iter().chain(&ports.up);
            all.try_for_each(|&port| self.set_port_observing(port.into(), is_observing))
        };
        let set_circuits = || {
            self.mailboxes.iter().try_for_each(|mailbox| {
                let told = mailbox.insist(is_observing, |is_observing, worker| {
                    let circuits = &mut worker.output().circuits;
                    circuits.iter_mut().for_each(|it| it.set_observing(*is_observing));
                });
                told.map(drop)
            })
        };
        // A port that shapes must never get what the circuits no longer hold back.
        match is_observing {
            true => set_ports().and_then(|()| set_circuits()),
            false => set_circuits().and_then(|()| set_ports()),
        }
    }

    /// Holds the flows in all circuits to this `policy` from now on.
    pub fn set_flow_policy(&self, policy: FlowPolicy) -> Result<(), Error> {
        let told = self.visit_all(policy, |policy, worker| {
            worker.output().circuits.iter_mut().for_each(|it| it.shaper.set_policy(*policy));
        });
        told.map(drop)
    }

    /// Has the workers find circuits by new `addresses`. The circuits in the slots `losers`, which
    /// are in order, first send all that they hold.
    pub fn readdress(&self, addresses: &Arc<Addresses>, losers: &[u32]) -> Result<(), Error> {
        let mut losers = losers.to_vec();
        for mailbox in &self.mailboxes {
            (_, losers) =
                mailbox.insist((addresses.clone(), losers), |(addresses, losers), worker| {
                    let Some(circuits) = &mut worker.output().circuits else { return };
                    std::mem::swap(&mut circuits.finder.addresses, addresses);
                    if !losers.is_empty() {
                        circuits.shaper.flush(|slot| {
                            losers.binary_search(&slot.min(Unknown::FIRST_SLOT)).is_ok()
                        });
                    }
                })?;
        }
        Ok(())
    }

    /// Tells the circuits how a port now charges and classes its packets.
    pub(super) fn relink(&self, port: PortId, link: Link, key: FlowKey) -> Result<(), Error> {
        self.mailboxes.iter().filter(|_| self.held_buffers > 0).try_for_each(|mailbox| {
            let relinked = mailbox.insist((port, link, key), |&mut (port, link, key), worker| {
                let Some(circuits) = &mut worker.output().circuits else { return };
                circuits.sides[port].flow_key = key;
                // A flow that changes its class would pass its own packets.
                if !std::mem::replace(&mut circuits.sides[port].link, link).has_classes_of(&link) {
                    circuits.shaper.flush(|_| true);
                }
            });
            relinked.map(drop)
        })
    }

    /// The busiest unknown addresses since the last call, each with the bytes to it and from it.
    /// One can come once for each worker.
    pub fn strangers(&self) -> Result<Vec<(IpAddr, [u64; 2])>, Error> {
        let mut all = Vec::new();
        for mailbox in &self.mailboxes {
            let found = mailbox.visit(Strangers::new(), |fresh, worker| {
                if let Some(circuits) = &mut worker.output().circuits {
                    std::mem::swap(&mut circuits.finder.strangers, fresh);
                }
            })?;
            all.extend(found.busiest());
        }
        Ok(all)
    }

    /// Starts to sample TCP flows, for as long as the workers run.
    pub fn sample(&self) -> Result<Samples, Error> {
        let mut samples = Samples::new(Flag::register()?);
        for mailbox in &self.mailboxes {
            let samplers: Vec<_> = (0..=self.devices.len()).map(|_| samples.sampler()).collect();
            mailbox.visit(samplers, |samplers, worker| {
                let output = worker.output();
                output.sampler = samplers.pop();
                for (port, destination) in output.ports.iter_mut_enumerated() {
                    if let Some(stage) = &mut destination.stage {
                        stage.sampler = samplers.pop().map(|sampler| (sampler, port));
                    }
                }
            })?;
        }
        Ok(samples)
    }

    /// Has every packet of the circuits in these `slots` sampled, and no longer any others'.
    pub fn focus(&self, slots: &[u32]) -> Result<(), Error> {
        let focus: arrayvec::ArrayVec<_, _> =
            slots.iter().copied().take(Samples::MAX_FOCUS).collect();
        let told = self.visit_all(focus, |focus, worker| {
            worker.output().sampler.iter_mut().for_each(|sampler| sampler.focus.clone_from(focus));
        });
        told.map(drop)
    }
}

/// Has `make` run on `core`, since Linux puts a page on the NUMA node of the first core to write to it.
fn on_core<T: Send>(
    core: usize,
    make: impl FnOnce() -> Result<T, Error> + Send,
) -> Result<T, Error> {
    thread::scope(|scope| {
        let pinned = || {
            // The worker is pinned there already, so this cannot fail.
            core_affinity::set_for_current(core_affinity::CoreId { id: core });
            make()
        };
        let thread =
            thread::Builder::new().spawn_scoped(scope, pinned).map_err(super::no_thread)?;
        thread.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause))
    })
}

fn no_space(error: std::io::Error) -> Error {
    Error::new(
        format!("cannot reserve address space for the circuits: {error}"),
        "lift `ulimit -v`, and set the sysctl vm.overcommit_memory to 0 or 1",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_workers_memory_is_first_written_from_its_own_core() {
        let allowed = || core_affinity::get_core_ids().unwrap();
        for core in allowed() {
            assert_eq!(on_core(core.id, || Ok(allowed())).unwrap(), [core]);
        }
    }
}
