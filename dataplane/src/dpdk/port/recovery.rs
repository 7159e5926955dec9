//! Closing a port's lost device, and opening it again.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, Instant};

use super::{DETACHED, Port};
use crate::dpdk::ethdev::Ethdev;
use crate::dpdk::filters::Addresses;
use crate::{Device, Error};

/// A VF hears of its link only after its start, which must not pass for a link that has flapped.
const VF_LINK_WAIT: Duration = Duration::from_secs(2);

/// How a device came back.
pub(crate) enum Readmission {
    /// It is in use again.
    Running,
    /// Its PF has given it another MAC than the one that Linux and the neighbours know the port by.
    NewMac,
}

impl Port {
    /// Whether the driver of a part has asked for a reset, or found it gone, since the last call.
    pub(crate) fn take_failure(&self, part: usize) -> bool {
        self.devices().parts[part].ethdev.as_ref().is_some_and(Ethdev::take_failure)
    }

    /// Whether a part's link is up, if the part is a VF.
    pub(crate) fn vf_link(&self, part: usize) -> Option<bool> {
        let devices = self.devices();
        let vf = devices.parts[part].ethdev.as_ref().filter(|ethdev| ethdev.abilities.is_vf)?;
        Some(vf.link_speed().is_some())
    }

    /// Takes a part out of use, and closes it once `finish_bursts` has seen every worker let go of it.
    pub(crate) fn expel(&self, part: usize, finish_bursts: impl FnOnce()) {
        let mut devices = self.devices();
        let Some(ethdev) = devices.parts[part].ethdev.take() else { return };
        devices.past = devices.past + ethdev.counters();
        match &devices.bond {
            Some(bond) => bond.remove_member(&ethdev),
            None => self.id.store(DETACHED, Release),
        }
        drop(devices);
        finish_bursts();
        ethdev.unplug();
    }

    /// Opens a part that was expelled, and sets it up as it was. After an error, it can be tried again.
    pub(crate) fn readmit(&self, part: usize) -> Result<Readmission, Error> {
        let (device, is_member) = {
            let devices = self.devices();
            (devices.parts[part].device.clone(), devices.bond.is_some())
        };
        // A NIC can take a second to start, so the lock is left to those who ask for the link.
        let mut ethdev = self.open(&device)?;
        let found = ethdev.mac()?;
        if ethdev.abilities.is_vf && !is_member && self.setup.mac.is_none() && found != self.mac {
            // Drivers claim to have set a MAC that the PF has refused. So ask again: a MAC that the
            // PF has fixed comes twice, and one that the driver made up, and may replace, does not.
            ethdev.unplug();
            ethdev = self.open(&device)?;
            if ethdev.mac()? == found {
                return Ok(Readmission::NewMac);
            }
        }
        if let Err(error) =
            if is_member { self.rejoin(&ethdev, &device) } else { self.restart(&ethdev) }
        {
            ethdev.unplug();
            return Err(error);
        }
        let deadline = Instant::now() + VF_LINK_WAIT;
        while ethdev.abilities.is_vf && ethdev.link_speed().is_none() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
        let mut devices = self.devices();
        let Addresses { unicast, multicast } = &devices.addresses;
        let restored = [
            ethdev.refuse_pause_frames(),
            ethdev.set_unicast(&[], unicast),
            ethdev.set_multicast(multicast),
        ];
        for error in restored.into_iter().filter_map(Result::err) {
            tracing::warn!("{}: {error}", device.name());
        }
        if !devices.is_enabled {
            ethdev.set_link(false);
        }
        if !is_member {
            self.id.store(ethdev.id, Release);
        }
        devices.parts[part].ethdev = Some(ethdev);
        Ok(Readmission::Running)
    }

    fn open(&self, device: &Device) -> Result<Ethdev, Error> {
        Ethdev::open(&self.eal, device).inspect(|_| self.eal.keep_pages())
    }

    fn restart(&self, ethdev: &Ethdev) -> Result<(), Error> {
        ethdev.configure(&self.setup, &self.pool)?;
        let has_mac = ethdev.mac()? == self.mac || ethdev.set_mac(self.mac);
        ethdev.start()?;
        ethdev.open_filters(&self.setup, has_mac)
    }

    fn rejoin(&self, member: &Ethdev, device: &Device) -> Result<(), Error> {
        member.join(self.id.load(Relaxed), device.name())?;
        // The workers may poll it by now, so it stays whatever comes of this.
        if let Err(error) = member.take_everything() {
            tracing::warn!("{}: {error}", device.name());
        }
        Ok(())
    }
}
