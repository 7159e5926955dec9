//! Gives the workers circuits to shape and flows to sample, and reads what they have found.

use std::net::IpAddr;
use std::sync::Arc;

use aqm::{Link, Tree, TreeShaper};
use subscribers::{Addresses, Placement, Unknown};

use super::Dataplane;
use crate::circuits::{CircuitStage, Finder, Side, Strangers};
use crate::dpdk::Flag;
use crate::ids::PortId;
use crate::{Error, Samples};

impl Dataplane {
    /// A tree that these workers can share.
    pub fn new_tree(&self) -> Result<Arc<Tree>, Error> {
        Tree::new(self.mailboxes.len()).map(Arc::new).map_err(no_space)
    }

    /// Shapes by `placement` what arrives or leaves by `ports`. Call it before [`open`](Self::open),
    /// on a packet path that was started with [buffers to hold](Self::start_holding).
    pub fn shape_circuits(&self, placement: &Placement, ports: &[usize]) -> Result<(), Error> {
        for mailbox in &self.mailboxes {
            let packets = self.held_buffers / self.mailboxes.len();
            let shaper = TreeShaper::new(placement.tree().clone(), packets).map_err(no_space)?;
            let side = |port| Side::new(self.link(port), ports.contains(&port));
            let (finder, sides) =
                (Finder::new(placement.addresses().clone()), (0..self.devices.len()).map(side));
            let stage = Some(Box::new(CircuitStage::new(shaper, finder, sides.collect())));
            mailbox.visit(stage, |stage, worker| worker.output().circuits = stage.take())?;
        }
        Ok(())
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
    pub(super) fn relink(&self, port: PortId, link: Link) -> Result<(), Error> {
        self.mailboxes.iter().filter(|_| self.held_buffers > 0).try_for_each(|mailbox| {
            let relinked = mailbox.insist((port, link), |&mut (port, link), worker| {
                let Some(circuits) = &mut worker.output().circuits else { return };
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

fn no_space(error: std::io::Error) -> Error {
    Error::new(
        format!("cannot reserve address space for the circuits: {error}"),
        "lift `ulimit -v`, and set the sysctl vm.overcommit_memory to 0 or 1",
    )
}
