//! How the real link wraps a packet, in the keywords of Linux's CAKE.

use std::str::FromStr;

use serde::{Deserialize, Deserializer};

use crate::Invalid;
use crate::registry::choose;
use crate::units::from_text;

/// The units that a link cuts its frames into.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Cells {
    #[default]
    None,
    /// 48 bytes in every 53, and the last cell is padded.
    Atm,
    /// 64 bytes in every 65.
    Ptm,
}

impl Cells {
    #[inline(always)]
    pub(crate) fn wrap(self, bytes: u16) -> u16 {
        match self {
            Self::None => bytes,
            Self::Atm => bytes.div_ceil(48).saturating_mul(53),
            Self::Ptm => bytes.saturating_add(bytes.div_ceil(64)),
        }
    }
}

/// What a keyword adds to each packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Overhead {
    #[default]
    Unnamed,
    /// Nothing, to the frame as it is.
    Raw,
    /// So many bytes to the IP packet.
    OverIp(i16),
}

/// The `framing` key: one keyword or several.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Framing {
    pub(crate) overhead: Overhead,
    pub(crate) mpu: Option<u16>,
    pub(crate) cells: Cells,
}

#[derive(Clone, Copy)]
enum Keyword {
    Link(Framing),
    Cells(Cells),
    Vlan,
}

const fn link(overhead: i16, cells: Cells, mpu: Option<u16>) -> Keyword {
    Keyword::Link(Framing { overhead: Overhead::OverIp(overhead), mpu, cells })
}

const KEYWORDS: [(&str, Keyword); 18] = [
    ("raw", Keyword::Link(Framing { overhead: Overhead::Raw, mpu: None, cells: Cells::None })),
    ("conservative", link(48, Cells::Atm, None)),
    ("ipoa-vcmux", link(8, Cells::Atm, None)),
    ("ipoa-llcsnap", link(16, Cells::Atm, None)),
    ("bridged-vcmux", link(24, Cells::Atm, None)),
    ("bridged-llcsnap", link(32, Cells::Atm, None)),
    ("pppoa-vcmux", link(10, Cells::Atm, None)),
    ("pppoa-llc", link(14, Cells::Atm, None)),
    ("pppoe-vcmux", link(32, Cells::Atm, None)),
    ("pppoe-llcsnap", link(40, Cells::Atm, None)),
    ("bridged-ptm", link(22, Cells::Ptm, None)),
    ("pppoe-ptm", link(30, Cells::Ptm, None)),
    ("docsis", link(18, Cells::None, Some(64))),
    ("ethernet", link(38, Cells::None, Some(84))),
    ("ether-vlan", Keyword::Vlan),
    ("atm", Keyword::Cells(Cells::Atm)),
    ("ptm", Keyword::Cells(Cells::Ptm)),
    ("noatm", Keyword::Cells(Cells::None)),
];
const VLAN_TAG: i16 = 4;
const MAX_KEYWORDS: usize = 8;

impl FromStr for Framing {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let refuse =
            |cause: &str, cure: &str| Err(Invalid::new("", format!("`framing` {cause}"), cure));
        let words: Vec<_> = text.split([' ', '\t', ',']).filter(|word| !word.is_empty()).collect();
        if !(1..=MAX_KEYWORDS).contains(&words.len()) {
            let cause = format!("has {} keywords", words.len());
            return refuse(
                &cause,
                "name the link, such as \"pppoe-ptm\" or \"pppoe-ptm ether-vlan\"",
            );
        }
        let (mut named, mut cells, mut tags) = (None, None, 0);
        for word in words {
            let is_second = match choose("framing keyword", word, KEYWORDS)? {
                Keyword::Link(framing) => named.replace(framing).is_some(),
                Keyword::Cells(kind) => cells.replace(kind).is_some(),
                Keyword::Vlan => {
                    tags += VLAN_TAG;
                    false
                }
            };
            if is_second {
                return refuse(
                    &format!("has \"{word}\" after another of its kind"),
                    "keep one of them",
                );
            }
        }
        let mut framing = named.unwrap_or_default();
        framing.cells = cells.unwrap_or(framing.cells);
        match &mut framing.overhead {
            Overhead::OverIp(bytes) => *bytes += tags,
            _ if tags > 0 => {
                let cure = "name the link too, such as \"ethernet ether-vlan\"";
                return refuse("has \"ether-vlan\" and no overhead to add it to", cure);
            }
            _ => {}
        }
        Ok(framing)
    }
}

impl<'de> Deserialize<'de> for Framing {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer, "keywords such as \"pppoe-ptm\"")
    }
}
