//! Checks the keys of a `[[flow]]` table that belong to one kind of sender.

use aqm::{Amount, Nanos, Rate};
use settings::Fault;

use super::file::{FlowTable, Sizes, Span, within};
use super::network::LONGEST_RUN;
use super::{Kind, Pattern, Tcp, Traffic, Transfers, Udp};
use crate::tcp::LARGEST_WINDOW;

pub(super) fn resolve(table: &FlowTable, size: u16) -> Result<Traffic, Fault> {
    refuse_foreign_keys(table)?;
    if table.kind == Kind::Udp {
        return udp(table).map(Traffic::Udp);
    }
    let tcp = tcp(table)?;
    match (table.arrivals, table.transfer) {
        (None, None) => Ok(Traffic::Bulk(tcp)),
        (Some(arrivals), Some(Span(least, most))) => {
            let arrivals = within("arrivals", arrivals, 0.001..=1_000_000.0)?;
            let bytes = (transfer_bytes(least, size)?, transfer_bytes(most, size)?);
            if bytes.0 > bytes.1 {
                let cure = "put the smaller one first";
                return Err(Fault::new("transfer", "`transfer` runs backwards", cure));
            }
            Ok(Traffic::Transfers(tcp, Transfers { arrivals, bytes }))
        }
        (Some(_), None) => Err(missing("arrivals", "short flows need", "transfer = \"30kB\"")),
        (None, Some(_)) => Err(missing("transfer", "short flows need", "arrivals = 10")),
    }
}

fn missing(key: &str, who_needs: &str, example: &str) -> Fault {
    let absent = example.split(' ').next().unwrap_or(example);
    Fault::new(key, format!("{who_needs} `{absent}`"), format!("add a line such as {example}"))
}

/// A key that would have no effect is more likely a mistake than a comment.
fn refuse_foreign_keys(table: &FlowTable) -> Result<(), Fault> {
    let tcp = (table.kind != Kind::Udp, "a TCP `kind`");
    let udp = (table.kind == Kind::Udp, "kind = \"udp\"");
    let aimd = (table.kind == Kind::Aimd, "kind = \"aimd\"");
    let on_off = (table.pattern == Some(Pattern::OnOff), "pattern = \"on-off\"");
    let keys = [
        ("window", table.window.is_some(), tcp),
        ("initial_window", table.initial_window.is_some(), tcp),
        ("arrivals", table.arrivals.is_some(), tcp),
        ("transfer", table.transfer.is_some(), tcp),
        (
            "l4s",
            table.l4s,
            (matches!(table.kind, Kind::Cubic | Kind::Udp), "kind = \"cubic\" or \"udp\""),
        ),
        ("increase", table.increase.is_some(), aimd),
        ("decrease", table.decrease.is_some(), aimd),
        ("rate", table.rate.is_some(), udp),
        ("pattern", table.pattern.is_some(), udp),
        ("sizes", table.sizes.is_some(), udp),
        ("spoof", table.spoof.is_some(), udp),
        ("encapsulation", table.encapsulation.is_some(), udp),
        ("on", table.on.is_some(), on_off),
        ("off", table.off.is_some(), on_off),
    ];
    keys.iter().find(|(_, given, (fits, _))| *given && !fits).map_or(Ok(()), |(key, _, owner)| {
        let cause = format!("`{key}` means nothing to this flow");
        Err(Fault::new(key, cause, format!("remove it, or use {}", owner.1)))
    })
}

fn tcp(table: &FlowTable) -> Result<Tcp, Fault> {
    let window = |key, packets| within(key, packets, 1..=LARGEST_WINDOW);
    let usual_start = if matches!(table.kind, Kind::Cubic | Kind::Bbr) { 10 } else { 2 };
    Ok(Tcp {
        window: table.window.map(|packets| window("window", packets)).transpose()?,
        initial_window: within(
            "initial_window",
            table.initial_window.unwrap_or(usual_start),
            1..=1000,
        )?,
        increase: within("increase", table.increase.unwrap_or(1.0), 0.001..=1000.0)?,
        decrease: within("decrease", table.decrease.unwrap_or(0.5), 0.01..=0.99)?,
    })
}

fn transfer_bytes(amount: Amount, size: u16) -> Result<u64, Fault> {
    let bytes = match amount {
        Amount::Packets(packets) => packets.saturating_mul(size.into()),
        Amount::Bytes(bytes) => bytes,
        Amount::Time(_) => {
            let cure = "write a size such as \"30kB\", or a number of packets";
            return Err(Fault::new("transfer", "`transfer` cannot be a time", cure));
        }
    };
    within("transfer", bytes, 1..=10_000_000_000)
}

fn udp(table: &FlowTable) -> Result<Udp, Fault> {
    let rate = table.rate.ok_or_else(|| missing("kind", "a UDP flow needs", "rate = \"2Mbit\""))?;
    let pattern = table.pattern.unwrap_or(Pattern::Constant);
    let period = |key, given: Option<Nanos>| {
        within(key, given.unwrap_or(Nanos::from_millis(500)), Nanos::from_millis(1)..=LONGEST_RUN)
    };
    let periods = (period("on", table.on)?, period("off", table.off)?);
    Ok(Udp {
        rate: within("rate", rate, Rate(100)..=Rate(1_600_000_000_000))?,
        pattern,
        on_off: (pattern == Pattern::OnOff).then_some(periods),
        exponential_sizes: table.sizes == Some(Sizes::Exponential),
        spoof: table.spoof,
        encapsulation: table.encapsulation,
    })
}
