//! The router file as it is written, before any check.

use std::fmt;

use aqm::EgressConfig;
use serde::Deserialize;
use serde::de::value::SeqAccessDeserializer;
use serde::de::{self, Deserializer, SeqAccess};

use super::{Idle, Linux};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Router {
    pub(super) socket: Option<String>,
    pub(super) state: Option<String>,
    pub(super) workers: Option<Vec<usize>>,
    pub(super) idle: Idle,
    pub(super) eal: Eal,
    pub(super) linux: Linux,
    pub(super) metrics: Option<Metrics>,
    pub(super) dashboard: Option<super::dashboard::Table>,
    pub(super) measure: Option<bool>,
    pub(super) subscribers: Option<super::subscribers::Table>,
    pub(super) port: Vec<Port>,
    pub(super) route: Vec<Route>,
    pub(super) neighbor: Vec<Neighbor>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Eal {
    pub(super) args: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Metrics {
    pub(super) listen: super::listen::Listen,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Port {
    pub(super) name: String,
    pub(super) device: Option<String>,
    pub(super) members: Option<Vec<String>>,
    pub(super) addresses: Option<Addresses>,
    pub(super) bridge: Option<String>,
    pub(super) propagate_link: Option<bool>,
    pub(super) fail_open: Option<bool>,
    pub(super) mac: Option<String>,
    pub(super) mtu: Option<i64>,
    pub(super) rx_ring: Option<i64>,
    pub(super) tx_ring: Option<i64>,
    #[serde(default)]
    pub(super) spread: bool,
    #[serde(default)]
    pub(super) vlan: Vec<Vlan>,
    #[serde(default)]
    pub(super) egress: EgressConfig,
}

impl Port {
    pub(super) fn is_routed(&self) -> bool {
        self.addresses.is_some()
            || self.bridge.is_none() && !self.vlan.is_empty() && !self.bridges_vlans()
    }

    pub(super) fn bridges_vlans(&self) -> bool {
        self.vlan.iter().any(|vlan| vlan.bridge.is_some())
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Vlan {
    pub(super) id: i64,
    pub(super) name: Option<String>,
    pub(super) addresses: Option<Addresses>,
    pub(super) bridge: Option<i64>,
    pub(super) mtu: Option<i64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Route {
    pub(super) to: String,
    pub(super) via: Option<Addresses>,
    pub(super) port: Option<String>,
    #[serde(default)]
    pub(super) blackhole: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Neighbor {
    pub(super) address: String,
    pub(super) mac: String,
    pub(super) port: Option<String>,
}

/// One address or name, or a list of them.
pub(super) struct Addresses(pub(super) Vec<String>);

impl<'de> Deserialize<'de> for Addresses {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(OneOrMany).map(Self)
    }
}

struct OneOrMany;

impl<'de> de::Visitor<'de> for OneOrMany {
    type Value = Vec<String>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an address or a name in quotes, or a list of them")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        Ok(vec![text.to_owned()])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list))
    }
}
