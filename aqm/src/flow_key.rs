//! What counts as one flow.

use std::str::FromStr;

use serde::{Deserialize, Deserializer};

use crate::Invalid;
use crate::registry::choose;
use crate::units::from_text;

/// The header fields that tell flows apart: the `flow` key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FlowFields {
    /// Both addresses, the protocol and both ports.
    #[default]
    FiveTuple,
    /// Both addresses.
    Hosts,
    /// The source address.
    Source,
    /// The destination address.
    Destination,
}

/// The fields of a flow, and how many leading bits of each address count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowKey {
    /// Which fields count.
    pub fields: FlowFields,
    /// Bits of an IPv4 address that count.
    pub prefix_v4: u8,
    /// Bits of an IPv6 address that count.
    pub prefix_v6: u8,
}

impl Default for FlowKey {
    fn default() -> Self {
        Self { fields: FlowFields::FiveTuple, prefix_v4: 32, prefix_v6: 128 }
    }
}

impl FromStr for FlowFields {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let choices = [
            ("5-tuple", Self::FiveTuple),
            ("hosts", Self::Hosts),
            ("source", Self::Source),
            ("destination", Self::Destination),
        ];
        choose("flow key", text, choices)
    }
}

impl<'de> Deserialize<'de> for FlowFields {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer, "a flow key such as \"5-tuple\"")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::EgressConfig;

    #[test]
    fn names_may_be_spelt_loosely() {
        for text in ["5-tuple", "5tuple", "5_Tuple"] {
            assert_eq!(text.parse(), Ok(FlowFields::FiveTuple));
        }
        assert_eq!("HOSTS".parse(), Ok(FlowFields::Hosts));
    }

    #[test]
    fn a_wrong_name_gets_the_nearest() {
        let invalid = "dest".parse::<FlowFields>().unwrap_err();
        assert!(invalid.cure.starts_with("did you mean \"destination\""), "{invalid}");
    }

    #[test]
    fn a_prefix_that_is_left_out_is_the_whole_address() {
        let config: EgressConfig = toml::from_str("flow = 'source'\nflow_prefix_v6 = 56").unwrap();
        let expected = FlowKey { fields: FlowFields::Source, prefix_v4: 32, prefix_v6: 56 };
        assert_eq!(config.flow_key(), expected);
    }
}
