//! Numbers to three digits.

use control::stats::SideStats;

fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / 1000.0, unit + 1);
    }
    let decimals =
        if unit == 0 { 0 } else { usize::from(value < 99.95) + usize::from(value < 9.995) };
    format!("{:.decimals$}{}", value.abs(), units[unit])
}

pub fn count(value: f64) -> String {
    scaled(value, &["", "k", "M", "G", "T"])
}

pub fn bits(per_second: f64) -> String {
    count(per_second) + "bit/s"
}

pub fn delay(microseconds: f64) -> String {
    scaled(microseconds, &["us", "ms", "s"])
}

/// The round trip and the loss on one side of the router, as far as they are known.
pub fn side(side: Option<SideStats>) -> [String; 2] {
    let round_trip = side.and_then(|it| it.rtt_us).map(|micros| delay(micros as f64));
    let loss = side.and_then(|it| it.loss).map(percent);
    [round_trip, loss].map(|known| known.unwrap_or_else(|| "-".to_owned()))
}

pub fn percent(share: f64) -> String {
    format!("{:.*}%", usize::from(share < 0.0995), share * 100.0)
}

/// A parameter, which may be of any size.
pub fn number(value: f64) -> String {
    match value.abs() {
        1000.0.. if value > 0.0 => count(value),
        _ if value.fract() == 0.0 => value.to_string(),
        100.0.. => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        0.01.. => format!("{value:.3}"),
        _ => format!("{value:.2e}"),
    }
}

pub fn uptime(microseconds: u64) -> String {
    let seconds = microseconds / 1_000_000;
    let clock = format!("{:02}:{:02}:{:02}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    if seconds < 86_400 { clock } else { format!("{}d {clock}", seconds / 86_400) }
}
