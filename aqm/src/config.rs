//! The keys of the `egress` table that all disciplines share: their defaults and ranges.

use std::ops::RangeInclusive;

use serde::{Deserialize, Deserializer, de};

use crate::diffserv::Diffserv;
use crate::framing::Overhead;
use crate::invalid::within;
use crate::link::ETHERNET_HEADER;
use crate::link::{FULL_FRAME, MIN_CHARGE, MTU};
use crate::{Amount, DisciplineName, EgressConfig, FlowKey, Invalid, Link, Medium, Nanos, Rate};

const DEFAULT_LIMIT: Nanos = Nanos::from_millis(100);
/// The default limit never holds fewer than 16 full frames, or a slow link could not take a burst.
const MIN_DEFAULT_BYTES: u64 = 16 * FULL_FRAME;
/// Preamble, inter-frame gap and frame check sequence.
const ETHERNET_OVERHEAD: i16 = 24;
const ETHERNET_MPU: u16 = 84;
const OVERHEADS: RangeInclusive<i64> = -64..=512;

const MAX_PACKETS: u64 = 4_000_000;

/// The packets that a limit of `bytes` may hold. On a real port each takes a whole buffer, so
/// a large limit is met in full by full-size frames only.
fn most_slots(bytes: u64, polled: bool) -> u64 {
    if polled { (bytes / MTU).clamp(1 << 16, 1 << 18) } else { MAX_PACKETS }
}

pub(crate) fn signed_overhead<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u16>, D::Error> {
    let overhead = i64::deserialize(from)?;
    within("overhead", overhead, OVERHEADS).map_err(de::Error::custom)?;
    Ok(Some(overhead as u16))
}

impl EgressConfig {
    /// The bytes that `framing` adds to a packet of `medium`, if it names any.
    fn framing_overhead(&self, medium: Medium) -> Option<i16> {
        match (self.framing?.overhead, medium) {
            (Overhead::Unnamed, _) => None,
            (Overhead::Raw, _) => Some(0),
            (Overhead::OverIp(bytes), Medium::Ethernet(_)) => {
                Some(bytes - ETHERNET_HEADER.cast_signed())
            }
            (Overhead::OverIp(bytes), Medium::Ideal(_)) => Some(bytes),
        }
    }

    /// Refuses a key that says otherwise than `framing` does.
    fn check_framing(&self, medium: Medium) -> Result<(), Invalid> {
        let overheads = (self.overhead.map(u16::cast_signed), self.framing_overhead(medium));
        let mpus = (self.mpu, self.framing.and_then(|framing| framing.mpu));
        let overheads = overheads.0.map(i32::from).zip(overheads.1.map(i32::from));
        let mpus = mpus.0.map(i32::from).zip(mpus.1.map(i32::from));
        for (key, values) in [("overhead", overheads), ("mpu", mpus)] {
            if let Some((written, named)) = values.filter(|(written, named)| written != named) {
                let cause = format!("`{key}` is {written}, and `framing` makes it {named}");
                let cure = format!("leave `{key}` out, or give `framing` only \"atm\" or \"ptm\"");
                return Err(Invalid::new(key, cause, cure));
            }
        }
        Ok(())
    }

    /// The discipline that runs.
    pub fn discipline(&self) -> DisciplineName {
        self.discipline.unwrap_or(DisciplineName::Fair)
    }

    /// What counts as one flow.
    pub fn flow_key(&self) -> FlowKey {
        let whole = FlowKey::default();
        FlowKey {
            fields: self.flow,
            prefix_v4: self.flow_prefix_v4.unwrap_or(whole.prefix_v4),
            prefix_v6: self.flow_prefix_v6.unwrap_or(whole.prefix_v6),
        }
    }

    /// Why a port with these settings needs a single owner. `None` if it can be
    /// [split](crate::Egress::split).
    pub fn needs_one_owner(&self) -> Option<&'static str> {
        if !self.discipline().decides_on_arrival() {
            Some("its discipline decides as packets leave")
        } else if self.diffserv != Diffserv::Off {
            Some("its classes take turns at one link")
        } else if self.flow_key() != FlowKey::default() {
            Some("one of its flows can arrive on several workers")
        } else {
            None
        }
    }

    /// The link that these settings make of `medium`.
    pub fn link(&self, medium: Medium) -> Link {
        let (speed, overhead, mpu) = match medium {
            Medium::Ethernet(speed) if self.framing.is_none() => {
                // Ethernet's least frame includes its overhead, so it goes when that is cut.
                let is_cut = self.overhead.is_some_and(|it| it.cast_signed() < ETHERNET_OVERHEAD);
                (speed, ETHERNET_OVERHEAD, if is_cut { 0 } else { ETHERNET_MPU })
            }
            Medium::Ethernet(speed) | Medium::Ideal(speed) => (speed, 0, 0),
        };
        let rate = self.rate.unwrap_or(speed);
        let framing = self.framing.unwrap_or_default();
        let mpu = self.mpu.or(framing.mpu).unwrap_or(mpu);
        let polled = matches!(medium, Medium::Ethernet(_));
        let of_bytes = |bytes: u64| {
            let slots = bytes / u64::from(mpu.max(MIN_CHARGE));
            (slots.clamp(1, most_slots(bytes, polled)), bytes)
        };
        let (limit_packets, limit_bytes) = match self.limit {
            Some(Amount::Packets(packets)) => (packets, u64::MAX),
            Some(Amount::Bytes(bytes)) => of_bytes(bytes),
            Some(Amount::Time(span)) => of_bytes(rate.bytes_in(span).round() as u64),
            None => of_bytes((rate.bytes_in(DEFAULT_LIMIT).round() as u64).max(MIN_DEFAULT_BYTES)),
        };
        Link {
            rate,
            overhead: self
                .overhead
                .map(u16::cast_signed)
                .or(self.framing_overhead(medium))
                .unwrap_or(overhead),
            cells: framing.cells,
            leaves_out_tags: polled && matches!(framing.overhead, Overhead::OverIp(_)),
            mpu,
            ecn: self.ecn.unwrap_or(true),
            l4s: self.l4s.unwrap_or(true) && self.ecn.unwrap_or(true),
            diffserv: self.diffserv,
            polled,
            has_default_limit: self.limit.is_none(),
            limit_packets,
            limit_bytes,
        }
    }

    /// Checks every key, and every discipline's table that is present. Takes no memory to speak of.
    pub fn check(&self, medium: Medium) -> Result<(), Invalid> {
        let (Medium::Ethernet(speed) | Medium::Ideal(speed)) = medium;
        within("rate", self.rate.unwrap_or(speed), Rate(1_000)..=Rate(1_600_000_000_000))?;
        within("overhead", self.overhead.unwrap_or(0).cast_signed().into(), OVERHEADS)?;
        within("mpu", self.mpu.unwrap_or(0), 0..=2048)?;
        self.check_framing(medium)?;
        within("flow_prefix_v4", self.flow_prefix_v4.unwrap_or(0), 0..=32)?;
        within("flow_prefix_v6", self.flow_prefix_v6.unwrap_or(0), 0..=128)?;
        match self.limit {
            Some(Amount::Packets(packets)) => within("limit", packets, 1..=MAX_PACKETS)?,
            Some(Amount::Bytes(bytes)) => within("limit", bytes, 1_500..=16_000_000_000)?,
            Some(Amount::Time(span)) => {
                within("limit", span, Nanos::from_micros(10)..=Nanos::from_secs(60))?
            }
            None => {}
        }
        self.check_tables(&self.link(medium))
    }
}
