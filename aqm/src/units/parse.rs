//! Units as people type them. What has two readings is refused with both.

use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;

use serde::de::{self, Deserialize, Deserializer};

use super::{Amount, Nanos, Rate};
use crate::Invalid;

/// Splits `"9.5 Gbit"` into its number and its unit.
fn split<'a>(text: &'a str, example: &str) -> Result<(f64, &'a str), Invalid> {
    let text = text.trim();
    let end = text.find(|c: char| !(c.is_ascii_digit() || ".,_".contains(c))).unwrap_or(text.len());
    let (number, unit) = (text[..end].replace('_', ""), text[end..].trim_start());
    if number.contains(',') {
        let (decimal, grouped) = (number.replace(',', "."), number.replace(',', ""));
        if decimal.parse::<f64>().is_err() {
            return Err(Invalid::value(
                format!("\"{text}\" has commas in its number"),
                format!("write it like {example}, with no comma"),
            ));
        }
        return Err(Invalid::value(
            format!("\"{text}\" could mean {decimal}{unit} or {grouped}{unit}"),
            "write the one that you mean, with no comma",
        ));
    }
    let number = number.parse().map_err(|_| {
        Invalid::value(
            format!("\"{text}\" does not start with a number of zero or more"),
            format!("write it like {example}"),
        )
    })?;
    Ok((number, unit))
}

/// Splits a decimal prefix off a lower-case unit.
fn prefix(unit: &str) -> (f64, &str) {
    [("k", 1e3), ("m", 1e6), ("g", 1e9), ("t", 1e12)]
        .into_iter()
        .find_map(|(letter, scale)| Some((scale, unit.strip_prefix(letter)?)))
        .unwrap_or((1.0, unit))
}

fn whole(text: &str, value: f64) -> Result<u64, Invalid> {
    // Far above any use, and low enough that sums of a few cannot overflow.
    if value > 1e18 {
        return Err(Invalid::value(format!("\"{text}\" is too large"), "use a smaller value"));
    }
    Ok(value.round() as u64)
}

fn unknown_unit(text: &str, unit: &str, units: &str) -> Invalid {
    Invalid::value(
        format!("\"{}\" has the unknown unit `{unit}`", text.trim()),
        format!("use {units}"),
    )
}

fn nanos_in(unit: &str) -> Option<f64> {
    Some(match unit.to_lowercase().as_str() {
        "ns" => 1.0,
        "us" | "µs" | "μs" | "usec" => 1e3,
        "ms" | "msec" => 1e6,
        "s" | "sec" | "secs" | "second" | "seconds" => 1e9,
        "min" | "minute" | "minutes" => 60e9,
        "h" | "hour" | "hours" => 3600e9,
        _ => return None,
    })
}

fn bytes_in(unit: &str) -> Option<f64> {
    let lower = unit.to_lowercase();
    match prefix(&lower) {
        (scale, "b" | "byte" | "bytes") => Some(scale),
        (scale, "ib") if scale > 1.0 => Some(1024f64.powf((scale.log10() / 3.0).round())),
        _ => None,
    }
}

impl FromStr for Rate {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (number, unit) = split(text, "\"100Mbit\"")?;
        if unit.is_empty() {
            // No link has a million Mbit/s, so such a number is likely in bits.
            let likely = Rate(whole(text, if number < 1e6 { number * 1e6 } else { number })?);
            return Err(Invalid::value(
                format!(
                    "the rate {number} has no unit: it could mean {number} bit/s or {number} Mbit/s"
                ),
                format!("add the unit, as in \"{likely}\""),
            ));
        }
        let lower = unit.to_lowercase();
        let (scale, base) = prefix(&lower);
        let rate = Rate(whole(text, number * scale)?);
        let in_bytes = match base {
            "" | "bit" | "bits" | "bit/s" | "bits/s" | "bit/sec" | "bits/sec" | "bitps" => false,
            "b" | "bps" | "b/s" | "b/sec" => unit.contains('B'),
            "byte" | "bytes" | "byte/s" | "bytes/s" => true,
            _ => return Err(unknown_unit(text, unit, "bit, kbit, Mbit or Gbit")),
        };
        if in_bytes {
            let as_bytes = Rate(rate.0 * 8);
            return Err(Invalid::value(
                format!("\"{text}\" could mean {rate}/s or, read as bytes, {as_bytes}/s"),
                format!("rates are in bits: write \"{rate}\" or \"{as_bytes}\""),
            ));
        }
        Ok(rate)
    }
}

impl FromStr for Nanos {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (number, unit) = split(text, "\"100ms\"")?;
        match nanos_in(unit) {
            Some(scale) => whole(text, number * scale).map(Nanos),
            None if unit.is_empty() && number == 0.0 => Ok(Nanos::ZERO),
            None if unit.is_empty() => Err(Invalid::value(
                format!("the time {number} has no unit: it could mean {number} ms or {number} s"),
                format!("add the unit, as in \"{number}ms\""),
            )),
            None => Err(unknown_unit(text, unit, "us, ms, s or min")),
        }
    }
}

impl FromStr for Amount {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        const FORMS: &str =
            "a time (\"100ms\"), a size (\"2MB\") or a whole number of packets (1000)";
        let (number, unit) = split(text, FORMS)?;
        if let Some(scale) = nanos_in(unit) {
            return whole(text, number * scale).map(|span| Self::Time(Nanos(span)));
        }
        if let Some(scale) = bytes_in(unit) {
            let bytes = whole(text, number * scale)?;
            if unit.ends_with('b') {
                let (as_bytes, as_bits) = (Self::Bytes(bytes), Self::Bytes(bytes / 8));
                return Err(Invalid::value(
                    format!("\"{text}\" could mean {as_bytes} or, read as bits, {as_bits}"),
                    format!("sizes are in bytes: write \"{as_bytes}\" or \"{as_bits}\""),
                ));
            }
            return Ok(Self::Bytes(bytes));
        }
        match unit.to_lowercase().as_str() {
            // "1.000" is a thousand to some and one to others.
            "" | "p" | "pkt" | "pkts" | "packet" | "packets" if !text.contains('.') => {
                whole(text, number).map(Self::Packets)
            }
            "" | "p" | "pkt" | "pkts" | "packet" | "packets" => Err(Invalid::value(
                format!("\"{text}\" has a point in it, and packets are whole"),
                format!("use {FORMS}"),
            )),
            _ => Err(unknown_unit(text, unit, FORMS)),
        }
    }
}

/// Reads strings and bare numbers alike through `FromStr`, so that both get its messages.
struct Text<T>(&'static str, PhantomData<T>);

impl<T: FromStr<Err = Invalid>> de::Visitor<'_> for Text<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<T, E> {
        // It may have been written 1.000, for a thousand, and so must meet the check of that form.
        if (1.0..1000.0).contains(&number) && number.fract() == 0.0 {
            return self.visit_str(&format!("{number:.3}"));
        }
        self.visit_str(&number.to_string())
    }
}

/// Deserialises a value through its `FromStr`. `expecting` finishes the sentence "expected ...".
pub(crate) fn from_text<'de, D: Deserializer<'de>, T: FromStr<Err = Invalid>>(
    deserializer: D,
    expecting: &'static str,
) -> Result<T, D::Error> {
    deserializer.deserialize_any(Text(expecting, PhantomData))
}

impl<'de> Deserialize<'de> for Rate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer, "a rate such as \"100Mbit\"")
    }
}

impl<'de> Deserialize<'de> for Nanos {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(deserializer, "a time such as \"100ms\"")
    }
}

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_text(
            deserializer,
            "a time, a size or a number of packets, such as \"100ms\", \"2MB\" or 1000",
        )
    }
}
