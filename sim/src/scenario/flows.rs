//! Checks the `[[flow]]` tables, and expands each into its flows.

use std::collections::BTreeMap;

use aqm::Nanos;
use fastrand::Rng;
use settings::Fault;

use super::file::{FlowTable, Span, check_name, within};
use super::network::{LONGEST_DELAY, LONGEST_RUN, MAX_WORKERS};
use super::{Flow, Kind, Link, Scenario, Subscribers, traffic};

const MAX_FLOWS: u64 = 100_000;
const MAX_GROUPS: usize = 256;
const MAX_HOPS: usize = 32;

pub(super) fn add(
    scenario: &mut Scenario,
    tables: &[FlowTable],
    jitter: Option<Nanos>,
) -> Result<(), Fault> {
    if tables.is_empty() {
        return Err(Fault::new("flow", "the scenario has no flow", "add a [[flow]] table"));
    }
    let rng = Rng::with_seed(!scenario.seed);
    let mut expansion = Expansion { scenario, jitter, rng, hosts: BTreeMap::new() };
    tables.iter().enumerate().try_for_each(|(index, table)| {
        expansion.add(index, table).map_err(|fault| fault.below(format!("flow[{index}]")))
    })
}

struct Expansion<'a> {
    scenario: &'a mut Scenario,
    jitter: Option<Nanos>,
    rng: Rng,
    hosts: BTreeMap<&'a str, u32>,
}

impl<'a> Expansion<'a> {
    fn add(&mut self, index: usize, table: &'a FlowTable) -> Result<(), Fault> {
        let count = within("count", table.count.unwrap_or(1), 1..=MAX_FLOWS)?;
        let path = path(&table.path, &self.scenario.links)?;
        let subscribers = self.scenario.subscribers.as_ref();
        let circuits = Subscribers::named(subscribers, table.circuit.as_deref(), &path)?;
        let count = count * circuits.len() as u64;
        if self.scenario.flows.len() as u64 + count > MAX_FLOWS {
            let cause = format!("the scenario has more than {MAX_FLOWS} flows");
            return Err(Fault::new("count", cause, "use fewer"));
        }
        let group = self.group(table)?;
        let links = &self.scenario.links;
        let size = within("size", table.size.unwrap_or(1000), 40..=9216)? as u16;
        let rtt = rtt(table, Nanos(path.iter().map(|&link| links[link].delay.0).sum()))?;
        let (start, stop) = lifetime(table, self.scenario.duration)?;
        // One packet's time at the bottleneck is enough (Floyd and Jacobson, "On Traffic Phase Effects").
        let slowest = path.iter().map(|&link| links[link].rate.time_for(size.into())).max();
        within("jitter", table.jitter.unwrap_or_default(), Nanos::ZERO..=LONGEST_DELAY)?;
        let jitter = table.jitter.or(self.jitter).or(slowest).unwrap_or_default();
        within("worker", table.worker.unwrap_or(0), 0..=MAX_WORKERS - 1)?;
        let dscp = within("dscp", table.dscp.unwrap_or(0), 0..=63)?;
        let line_rtt = within("line_rtt", table.line_rtt, Nanos::ZERO..=rtt.0)?;
        let line_loss = within("line_loss", table.line_loss, 0.0..=1.0)?;
        let traffic = traffic::resolve(table, size)?;
        let (host, peer) = (self.host(&table.host), self.host(&table.peer));
        for member in 0..count {
            let own = self.scenario.flows.len() as u32;
            let place = if count == 1 { 0.5 } else { member as f64 / (count - 1) as f64 };
            self.scenario.flows.push(Flow {
                table: index,
                group,
                path: path.clone(),
                kind: table.kind,
                rtt: rtt.at(place),
                size,
                ecn: table.ecn || table.l4s,
                l4s: table.l4s,
                dscp,
                start: start.at(self.rng.f64()),
                stop: stop.map(|stop| stop.at(self.rng.f64())),
                jitter,
                host: host.unwrap_or(own),
                peer: peer.unwrap_or(own),
                worker: table.worker,
                circuit: circuits[member as usize % circuits.len()],
                line_rtt,
                line_loss,
                traffic,
            });
        }
        Ok(())
    }

    fn group(&mut self, table: &FlowTable) -> Result<usize, Fault> {
        let name = table.name.clone().unwrap_or_else(|| match table.transfer {
            Some(_) => "short".to_owned(),
            None => table.kind.to_string(),
        });
        check_name("name", &name)?;
        let groups = &mut self.scenario.groups;
        if let Some(known) = groups.iter().position(|group| *group == name) {
            return Ok(known);
        }
        if groups.len() == MAX_GROUPS {
            let cause = format!("the flows have more than {MAX_GROUPS} names");
            return Err(Fault::new("name", cause, "let tables share a name, or leave it out"));
        }
        groups.push(name);
        Ok(groups.len() - 1)
    }

    /// Named hosts are numbered after those that stand for one flow each.
    fn host(&mut self, name: &'a Option<String>) -> Option<u32> {
        let next = MAX_FLOWS as u32 + self.hosts.len() as u32;
        name.as_deref().map(|name| *self.hosts.entry(name).or_insert(next))
    }
}

fn path(nodes: &[String], links: &[Link]) -> Result<Vec<usize>, Fault> {
    if !(2..=MAX_HOPS + 1).contains(&nodes.len()) {
        let cause = format!("the path crosses {} links", nodes.len().saturating_sub(1));
        let cure = format!("list the nodes along 1 to {MAX_HOPS} links, such as [\"a\", \"b\"]");
        return Err(Fault::new("path", cause, cure));
    }
    let mut path = Vec::new();
    for (from, to) in nodes.iter().zip(&nodes[1..]) {
        let Some(link) = links.iter().position(|link| link.from == *from && link.to == *to) else {
            let cause = format!("there is no link from \"{from}\" to \"{to}\"");
            let cure = "add a [[link]] for it, or correct the path. A link runs one way";
            return Err(Fault::new("path", cause, cure));
        };
        if path.contains(&link) {
            let cause = format!("the path goes from \"{from}\" to \"{to}\" twice");
            return Err(Fault::new("path", cause, "remove the loop"));
        }
        path.push(link);
    }
    Ok(path)
}

fn rtt(table: &FlowTable, links_delay: Nanos) -> Result<Span<Nanos>, Fault> {
    let there_and_back = links_delay + links_delay;
    let rtt = match table.rtt {
        Some(rtt) => rtt.check("rtt", Nanos::from_micros(1)..=LONGEST_DELAY)?,
        None if links_delay > Nanos::ZERO || table.kind == Kind::Udp => {
            Span(there_and_back, there_and_back)
        }
        None => {
            let cure = "add one such as rtt = \"40ms\", or give its links a `delay`";
            return Err(Fault::new("rtt", "the flow has no round-trip time", cure));
        }
    };
    if rtt.0 < links_delay {
        let cause = format!("an RTT of {} is below its links' delay, {links_delay}", rtt.0);
        return Err(Fault::new("rtt", cause, "raise `rtt`, or lower the links' `delay`"));
    }
    Ok(rtt)
}

fn lifetime(table: &FlowTable, end: Nanos) -> Result<(Span<Nanos>, Option<Span<Nanos>>), Fault> {
    let check = |key, span: Span<Nanos>| span.check(key, Nanos::ZERO..=LONGEST_RUN);
    let start = check("start", table.start.unwrap_or(Span(Nanos::ZERO, Nanos::ZERO)))?;
    if start.0 >= end {
        let cause = format!("the flow starts at {}, and the run ends at {end}", start.0);
        return Err(Fault::new("start", cause, "start it earlier, or raise `duration`"));
    }
    let stop = table.stop.map(|stop| check("stop", stop)).transpose()?;
    if let Some(Span(stop, _)) = stop.filter(|stop| stop.0 <= start.1) {
        let cause = format!("the flow stops at {stop}, but may not start until {}", start.1);
        return Err(Fault::new("stop", cause, "make `stop` later than `start`"));
    }
    Ok((start, stop))
}
