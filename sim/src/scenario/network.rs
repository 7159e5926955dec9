//! Checks a whole file, its links and its cost.

use std::path::Path;

use aqm::{DisciplineName, Nanos, Observation};
use settings::Fault;

use super::file::{File, LinkTable, check_name, within};
use super::{Changes, Kind, Link, Scenario, Subscribers, flows, steps};

pub(super) const LONGEST_RUN: Nanos = Nanos::from_secs(86_400);
pub(super) const LONGEST_DELAY: Nanos = Nanos::from_secs(10);
pub(super) const MAX_WORKERS: usize = 64;
const MAX_LINKS: usize = 1_000;
const MAX_SAMPLES: u64 = 10_000;
/// Samples of all links and groups together.
const MAX_POINTS: u64 = 1_000_000;
/// This also keeps every sequence number within 32 bits.
const MAX_WORK: f64 = 4e9;
/// Packets that the buffers, or the wires, may hold at once: about 2 GB of them.
const MAX_HELD: f64 = 5e7;

pub(super) fn resolve(file: File, path: &Path, changes: &Changes) -> Result<Scenario, Fault> {
    let duration = within("duration", file.duration, Nanos::from_millis(1)..=LONGEST_RUN)?;
    let warm_up = file.warm_up.unwrap_or_default();
    if warm_up >= duration {
        let cause = format!("a warm-up of {warm_up} leaves nothing of {duration} to measure");
        return Err(Fault::new("warm_up", cause, "make `duration` longer than `warm_up`"));
    }
    file.title.as_deref().map_or(Ok(()), |title| check_name("title", title))?;
    within("jitter", file.jitter.unwrap_or_default(), Nanos::ZERO..=LONGEST_DELAY)?;
    let seed = file.seed.unwrap_or(1);
    let name = path.file_stem().unwrap_or_default().to_string_lossy();
    let folder = path.parent().unwrap_or(path);
    let subscribers = file.subscribers.map(|table| Subscribers::read(table, folder)).transpose();
    let mut scenario = Scenario {
        title: file.title.unwrap_or_else(|| name.into_owned()),
        seed,
        duration,
        warm_up,
        sample: sample(file.sample, duration)?,
        links: links(file.link, changes.discipline)?,
        flows: Vec::new(),
        groups: Vec::new(),
        subscribers: subscribers.map_err(|fault| fault.below("subscribers"))?,
    };
    flows::add(&mut scenario, &file.flow, file.jitter)?;
    if !changes.for_lab {
        check_senders(&scenario)?;
        check_cost(&scenario)?;
    }
    Ok(scenario)
}

/// By default some 200 steps, each long enough to span a few round trips.
fn sample(given: Option<Nanos>, duration: Nanos) -> Result<Nanos, Fault> {
    let period = Observation::PERIOD.0;
    let usual = (duration.0 / 200).max((duration.0 / 20).min(5 * period));
    let wanted = match given {
        Some(step) => {
            let least = Nanos(period.max(duration.0.div_ceil(MAX_SAMPLES)));
            within("sample", step, least..=LONGEST_RUN)?.0
        }
        None => usual,
    };
    Ok(Nanos(wanted.div_ceil(period) * period))
}

fn links(tables: Vec<LinkTable>, discipline: Option<DisciplineName>) -> Result<Vec<Link>, Fault> {
    if !(1..=MAX_LINKS).contains(&tables.len()) {
        let cause = format!("the scenario has {} links", tables.len());
        let cure = format!("use from 1 to {MAX_LINKS}");
        return Err(Fault::new(format!("link[{MAX_LINKS}]"), cause, cure));
    }
    let mut links = Vec::new();
    for (index, table) in tables.into_iter().enumerate() {
        let link = link(table, discipline, &links);
        links.push(link.map_err(|fault| fault.below(format!("link[{index}]")))?);
    }
    Ok(links)
}

fn link(
    table: LinkTable,
    discipline: Option<DisciplineName>,
    earlier: &[Link],
) -> Result<Link, Fault> {
    let LinkTable { from, to, delay, loss, fixed, workers, change, mut egress } = table;
    check_name("from", &from)?;
    check_name("to", &to)?;
    if from == to {
        let cause = format!("the link leads from \"{from}\" to itself");
        return Err(Fault::new("to", cause, "name another node"));
    }
    if earlier.iter().any(|link| link.from == from && link.to == to) {
        let cause = format!("there is already a link from \"{from}\" to \"{to}\"");
        return Err(Fault::new("to", cause, "remove one, or lead it through another node"));
    }
    let Some(rate) = egress.rate else {
        let cure = "add one such as rate = \"10Mbit\" under [link.egress]";
        return Err(Fault::new("egress", "the link has no rate", cure));
    };
    if !fixed {
        egress.discipline = discipline.or(egress.discipline);
    }
    let link = Link {
        from,
        to,
        rate,
        steps: Vec::new(),
        delay: within("delay", delay, Nanos::ZERO..=LONGEST_DELAY)?,
        loss: within("loss", loss, 0.0..=1.0)?,
        fixed,
        workers: within("workers", workers.unwrap_or(1), 1..=MAX_WORKERS)?,
        egress,
        egress_table: toml::Table::new(),
        real: None,
    };
    let checked = link.egress.check(link.medium());
    checked.map_err(|bad| bad.below("egress"))?;
    Ok(Link { steps: steps::resolve(&change, &link)?, ..link })
}

fn check_senders(scenario: &Scenario) -> Result<(), Fault> {
    scenario.flows.iter().find(|flow| flow.kind == Kind::Bbr).map_or(Ok(()), |flow| {
        let cure = "run this file with `fairway lab`, which has Linux's own, or use \"cubic\"";
        Err(Fault::new(format!("flow[{}].kind", flow.table), "the simulator has no BBR", cure))
    })
}

fn check_cost(scenario: &Scenario) -> Result<(), Fault> {
    let refuse = |key: &str, what: &str, count: f64, most: f64, cure: &str| {
        let cause = format!("{what} about {count:.1e}, and the limit is {most:.0e}");
        if count <= most { Ok(()) } else { Err(Fault::new(key, cause, cure)) }
    };
    let mut slots = 0.0;
    for (index, link) in scenario.links.iter().enumerate() {
        slots +=
            (link.egress_at(link.top_rate()).link(link.medium()).slots() * link.parts()) as f64;
        let (key, cure) = (format!("link[{index}].egress.limit"), "give each `limit` in packets");
        refuse(&key, "the packets that the buffers can hold are", slots, MAX_HELD, cure)?;
    }
    let curves = (scenario.links.len() + scenario.groups.len()) as u64;
    let points = (curves * scenario.duration.0.div_ceil(scenario.sample.0)) as f64;
    let cure = "use a longer `sample`";
    refuse("sample", "the points in the time series are", points, MAX_POINTS as f64, cure)?;
    let cure = "shorten `duration`, or lower the rates";
    refuse("duration", "the packets to queue are", scenario.work(), MAX_WORK, cure)?;
    let in_flight = scenario.flows.iter().zip(scenario.packets()).map(|(flow, packets)| {
        packets * flow.rtt.0 as f64
            / flow.active(Nanos::ZERO, scenario.duration).max(flow.rtt).0.max(1) as f64
    });
    let cure = "shorten the round trips, or lower the rates";
    refuse("flow", "the packets in flight at once are", in_flight.sum(), MAX_HELD, cure)
}
