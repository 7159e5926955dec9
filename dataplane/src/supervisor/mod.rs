//! Looks after each port's devices: closes one that is lost, and opens it again when it returns.
//!
//! A reset, a removal and a deleted interface all take that one path, and the other ports go on
//! meanwhile. While its device is closed, a port shows as down.

mod balance;
mod missed;
mod presence;
mod stall;

use std::sync::Arc;
use std::time::{Duration, Instant};

use self::balance::Balance;
use self::missed::Missed;
use self::presence::Presence;
use self::stall::Stall;
use crate::dpdk::{self, Readmission};
use crate::interface::{Interface, never_wait_to_send};
use crate::setup::ASSUMED_SPEED;
use crate::{Device, Error, Port};

/// Between two attempts to open a device that is there and fails.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// One port's supervisor.
pub(crate) struct Supervisor<'a> {
    plan: &'a Port,
    port: &'a dpdk::Port,
    /// Our own socket on its kernel interface.
    interface: Option<&'a Arc<Interface>>,
    parts: Vec<Part>,
    /// Set for a NIC outside a bond. A bond's TX queues do not tell which member refuses.
    stall: Option<Stall>,
    /// Set if other workers could share the port's traffic.
    balance: Option<Balance>,
    /// Set unless the port receives through its `interface`, which tells of its own losses.
    missed: Option<Missed>,
    has_told_of_speed: bool,
}

struct Part {
    device: Device,
    presence: Presence,
    /// A reset of its PF wipes a VF's queues, and can wipe the interrupt that would have told of it.
    /// A VF cannot tell that from a pulled cable, so it is opened anew whenever its link returns.
    vf_link_was_down: bool,
    /// Set while it is closed.
    next_attempt: Option<Instant>,
    /// Why the last attempt failed, so that the log has each cause once.
    last_failure: String,
}

impl<'a> Supervisor<'a> {
    /// RSS is to share the port's traffic among `rss_workers`.
    pub(crate) fn new(
        plan: &'a Port,
        port: &'a dpdk::Port,
        interface: Option<&'a Arc<Interface>>,
        rss_workers: usize,
    ) -> Self {
        let (is_bond, now) = (plan.device.is_bond(), Instant::now());
        let part = |device| Part {
            presence: Presence::of(&device, is_bond),
            device,
            vf_link_was_down: false,
            next_attempt: None,
            last_failure: String::new(),
        };
        Self {
            plan,
            port,
            interface,
            parts: plan.device.parts().into_iter().map(part).collect(),
            stall: (plan.device.has_nic() && !is_bond).then(Stall::default),
            balance: (rss_workers > 1).then(|| Balance::new(now, rss_workers, port.received())),
            missed: (interface.is_none_or(|interface| !interface.bypasses_driver))
                .then(|| Missed::new(now, port.counters().rx_missed)),
            has_told_of_speed: false,
        }
    }

    /// Call it several times a second. It fails if only a restart of the router can mend the port.
    pub(crate) fn tend(&mut self, finish_bursts: impl Fn()) -> Result<(), Error> {
        let (now, speed) = (Instant::now(), self.port.link_speed());
        let is_stalled = (self.stall.as_mut())
            .is_some_and(|stall| stall.is_stalled(now, speed.is_some(), &self.port.refusals()));
        for index in 0..self.parts.len() {
            match self.parts[index].next_attempt {
                None => self.check(index, is_stalled, &finish_bursts),
                Some(due) if due <= now => {
                    self.reopen(index).map_err(|error| error.on_port(&self.plan.name))?
                }
                Some(_) => {}
            }
        }
        let advice = [
            self.balance.as_mut().and_then(|own| own.advice(now, self.port.received())),
            self.missed.as_mut().and_then(|own| own.advice(now, || self.port.counters().rx_missed)),
        ];
        advice.into_iter().flatten().for_each(|advice| self.warn(advice));
        if speed.is_some_and(|speed| speed.0 == 0)
            && self.plan.egress.rate.is_none()
            && !self.has_told_of_speed
        {
            self.has_told_of_speed = true;
            self.warn(Error::new(
                format!("the driver does not know the link's speed, so the port is held to {ASSUMED_SPEED}/s"),
                "set `rate` under [port.egress]",
            ));
        }
        Ok(())
    }

    fn warn(&self, trouble: Error) {
        tracing::warn!("{}", trouble.on_port(&self.plan.name));
    }

    fn check(&mut self, index: usize, is_stalled: bool, finish_bursts: impl Fn()) {
        let part = &mut self.parts[index];
        let vf_link = self.port.vf_link(index);
        let loss = part.presence.loss().or_else(|| {
            let what = if self.port.take_failure(index) {
                "has been reset"
            } else if is_stalled {
                "has stopped sending"
            } else if vf_link == Some(true) && part.vf_link_was_down {
                "may have been reset while its link was down"
            } else {
                return None;
            };
            Some(format!("{} {what}", part.device.name()))
        });
        part.vf_link_was_down = loss.is_none() && vf_link == Some(false);
        let Some(loss) = loss else {
            return self.port.set_kernel_speed(index, part.presence.kernel_speed());
        };
        tracing::warn!(
            "port {:?}: {loss}; it is out of use until it can be opened again",
            self.plan.name
        );
        self.port.expel(index, finish_bursts);
        part.next_attempt = Some(Instant::now());
    }

    fn reopen(&mut self, index: usize) -> Result<(), Error> {
        let part = &mut self.parts[index];
        if !part.presence.has_returned() {
            return Ok(());
        }
        let name = part.device.name();
        let restart = |cause| Error::new(cause, "start the router again, as its systemd unit does");
        // af_xdp keeps buffers each time that it closes, and pcap would begin its files anew.
        if ["af_xdp", "pcap"].iter().any(|driver| part.device.is_virtual(driver)) {
            return Err(restart(format!(
                "the interface of {name} is back, and that driver cannot follow it"
            )));
        }
        let reattached = self.interface.map_or(Ok(()), |interface| interface.reattach());
        match reattached.and_then(|()| self.port.readmit(index)) {
            Ok(Readmission::Running) => {
                never_wait_to_send();
                tracing::info!("port {:?}: {name} is open again", self.plan.name);
                part.next_attempt = None;
                part.last_failure.clear();
            }
            Ok(Readmission::NewMac) => {
                return Err(restart(format!("{name} is back with another MAC")));
            }
            Err(error) => {
                part.next_attempt = Some(Instant::now() + RETRY_INTERVAL);
                if std::mem::replace(&mut part.last_failure, error.cause().to_owned())
                    != error.cause()
                {
                    self.warn(error);
                }
            }
        }
        Ok(())
    }
}
