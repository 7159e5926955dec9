//! Numbers to three digits.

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
