//! The scenario file as it is written.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::ops::RangeInclusive;

use aqm::{Amount, EgressConfig, Nanos, Rate};
use serde::Deserialize;
use serde::de::{self, IntoDeserializer};
use settings::Fault;

use super::subscribers::SubscribersTable;
use super::{Case, Encapsulation, Kind, Pattern, Spoof};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub title: Option<String>,
    pub seed: Option<u64>,
    pub duration: Nanos,
    pub warm_up: Option<Nanos>,
    pub sample: Option<Nanos>,
    pub jitter: Option<Nanos>,
    pub subscribers: Option<SubscribersTable>,
    pub link: Vec<LinkTable>,
    pub flow: Vec<FlowTable>,
    #[serde(default)]
    pub case: Vec<Case>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct LinkTable {
    pub from: String,
    pub to: String,
    #[serde(default)]
    pub delay: Nanos,
    #[serde(default)]
    pub loss: f64,
    #[serde(default)]
    pub fixed: bool,
    pub workers: Option<usize>,
    #[serde(default)]
    pub change: Vec<ChangeTable>,
    #[serde(default)]
    pub egress: EgressConfig,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ChangeTable {
    pub at: Nanos,
    pub rate: Option<Rate>,
    pub down: Option<Nanos>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FlowTable {
    pub name: Option<String>,
    pub path: Vec<String>,
    pub kind: Kind,
    pub rtt: Option<Span<Nanos>>,
    pub count: Option<u64>,
    pub size: Option<u64>,
    #[serde(default)]
    pub ecn: bool,
    #[serde(default)]
    pub l4s: bool,
    pub dscp: Option<u8>,
    pub start: Option<Span<Nanos>>,
    pub stop: Option<Span<Nanos>>,
    pub jitter: Option<Nanos>,
    pub host: Option<String>,
    pub peer: Option<String>,
    pub worker: Option<usize>,
    pub circuit: Option<String>,
    #[serde(default)]
    pub line_rtt: Nanos,
    #[serde(default)]
    pub line_loss: f64,
    pub window: Option<u32>,
    pub initial_window: Option<u32>,
    pub increase: Option<f64>,
    pub decrease: Option<f64>,
    pub arrivals: Option<f64>,
    pub transfer: Option<Span<Amount>>,
    pub rate: Option<Rate>,
    pub pattern: Option<Pattern>,
    pub on: Option<Nanos>,
    pub off: Option<Nanos>,
    pub sizes: Option<Sizes>,
    pub spoof: Option<Spoof>,
    pub encapsulation: Option<Encapsulation>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Sizes {
    Constant,
    Exponential,
}

/// One value, or the two ends of a range.
#[derive(Clone, Copy)]
pub(super) struct Span<T>(pub T, pub T);

impl Span<Nanos> {
    /// The time that is `fraction` of the way along.
    pub fn at(self, fraction: f64) -> Nanos {
        self.0 + Nanos(((self.1 - self.0).0 as f64 * fraction).round() as u64)
    }

    pub fn check(self, key: &str, range: RangeInclusive<Nanos>) -> Result<Self, Fault> {
        if self.0 > self.1 {
            let cause = format!("`{key}` runs backwards, from {} to {}", self.0, self.1);
            return Err(Fault::new(key, cause, "put the smaller one first"));
        }
        Ok(Self(within(key, self.0, range.clone())?, within(key, self.1, range)?))
    }
}

impl<'de, T: Deserialize<'de> + Copy> Deserialize<'de> for Span<T> {
    fn deserialize<D: de::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SpanVisitor(PhantomData))
    }
}

struct SpanVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de> + Copy> de::Visitor<'de> for SpanVisitor<T> {
    type Value = Span<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("one value with its unit, or a list of the least and the most")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Span<T>, E> {
        T::deserialize(text.into_deserializer()).map(|value| Span(value, value))
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Span<T>, E> {
        T::deserialize(number.into_deserializer()).map(|value| Span(value, value))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<Span<T>, A::Error> {
        let mut next =
            |read| items.next_element()?.ok_or_else(|| de::Error::invalid_length(read, &self));
        Ok(Span(next(0)?, next(1)?))
    }
}

/// Refuses a value outside `range`.
pub(super) fn within<T: PartialOrd + Display>(
    key: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<T, Fault> {
    if range.contains(&value) {
        return Ok(value);
    }
    let cure = format!("use a value from {} to {}", range.start(), range.end());
    Err(Fault::new(key, format!("`{key}` is {value}, which is out of range"), cure))
}

/// Refuses a name that would spoil a table or steer a terminal.
pub(super) fn check_name(key: &str, name: &str) -> Result<(), Fault> {
    if (1..=200).contains(&name.chars().count()) && !name.contains(char::is_control) {
        return Ok(());
    }
    Err(Fault::new(
        key,
        format!("`{key}` is not a usable name"),
        "use 1 to 200 printable characters",
    ))
}
