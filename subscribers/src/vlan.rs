//! The VLAN that an address is in, where customers have the same addresses.

use std::fmt;

use serde::{Deserialize, Serialize};

const IDS: std::ops::RangeInclusive<u16> = 1..=4094;

/// The ids of a frame's first two tags, or those that a row asks for. Zero stands for no tag.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Vlan([u16; 2]);

impl Vlan {
    /// An untagged frame's, and that of a row which holds in every VLAN.
    pub const NONE: Self = Self([0; 2]);
    /// Finds an address whatever its row's VLAN, as on a routed port, where it can be in only one.
    pub const ANY: Self = Self([u16::MAX, 0]);

    /// From the outer tag's id and the inner one's.
    #[inline]
    pub fn new(ids: [u16; 2]) -> Self {
        Self(ids)
    }

    /// Its outer tag alone.
    #[inline]
    pub(crate) fn outer(self) -> Self {
        Self([self.0[0], 0])
    }

    #[inline]
    pub(crate) fn bits(self) -> u32 {
        u32::from(self.0[0]) << 16 | u32::from(self.0[1])
    }

    /// Reads `100`, or two ids as `100.200`, `100/200` or `100:200`. Exports write `100.0` and `0` too.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (outer, inner) = text.split_once(['.', '/', ':']).unwrap_or((text, "0"));
        let id = |text: &str| text.trim().parse().ok().filter(|id| *id == 0 || IDS.contains(id));
        let ids = if text.is_empty() { [0; 2] } else { [id(outer)?, id(inner)?] };
        (ids[0] != 0 || ids[1] == 0).then_some(Self(ids))
    }
}

impl fmt::Display for Vlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            [outer, 0] => write!(f, "{outer}"),
            [outer, inner] => write!(f, "{outer}.{inner}"),
        }
    }
}
