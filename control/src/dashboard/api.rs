//! The JSON behind the pages. `docs/dashboard.md` describes it, and `assets/api.d.ts` has its types.

use serde_json::{Value, json};
use subscribers::{Member, Unknown};

use crate::http::{Request, argument};
use crate::monitor::{Board, Circuits, State, Subject};

/// The circuits in a list of the busiest or the worst off.
pub(super) const LISTED: usize = 10;
const MAX_FOUND: usize = 50;
/// A tree of more sites is cut off at some depth.
const MAX_SITES: usize = 300;
const DEFAULT_SECONDS: usize = 120;

/// `None` if there is no such page. A circuit or a site that is not there is `null`.
pub(super) fn answer(name: &str, request: &Request, board: &Board) -> Option<Value> {
    let (state, id) = (&*board.read(), argument(request, "id"));
    let seconds =
        argument(request, "seconds").and_then(|it| it.parse().ok()).unwrap_or(DEFAULT_SECONDS);
    let of_circuits =
        |page: &dyn Fn(&Circuits) -> Option<Value>| json!(state.circuits.as_ref().and_then(page));
    Some(match name {
        "overview" => overview(state, seconds),
        "sites" => of_circuits(&|all| match &id {
            Some(id) => Some(site(state, all, all.site_by_id(id)?, seconds)),
            None => Some(json!({ "tree": tree(all, None) })),
        }),
        "circuit" => of_circuits(&|all| {
            let index = all.circuit_by_id(id.as_deref()?)?;
            board.look_at(all.placement.slot(Member::Circuit(index)));
            Some(circuit(state, all, index, seconds))
        }),
        "search" => {
            of_circuits(&|all| Some(search(all, argument(request, "q").unwrap_or_default().trim())))
        }
        "unknown" => of_circuits(&|all| {
            let [_, [down, up]] = all.totals();
            let (rule, rate_bps) = match all.placement.unknown() {
                Unknown::Rate(rate) => ("rate", Some(rate.0)),
                Unknown::Drop => ("drop", None),
                _ => ("pass", None),
            };
            Some(json!({
                "rule": rule, "rate_bps": rate_bps, "observing": all.is_observing,
                "down": down, "up": up, "addresses": all.strangers(),
            }))
        }),
        "warnings" => of_circuits(&|all| {
            Some(
                json!({ "subscribers": all.stats(), "refusal": all.refusal, "warnings": all.warnings() }),
            )
        }),
        _ => return None,
    })
}

fn overview(state: &State, seconds: usize) -> Value {
    let stats = state.snapshot.as_ref().map(|snapshot| &snapshot.stats);
    let histories: Vec<_> =
        (0..state.ports.len()).map(|port| state.series(Subject::Port(port), seconds)).collect();
    let subscribers = state.circuits.as_ref().map(|all| {
        let [[down, up], _] = all.totals();
        json!({
            "counts": all.stats(),
            "is_refused": all.refusal.is_some(),
            "down": down,
            "up": up,
            "busiest": all.entries(all.busiest(None, LISTED)),
            "worst_off": all.entries(all.worst_off(LISTED)),
            "most_excess": all.is_observing.then(|| all.entries(all.most_excess(LISTED))),
        })
    });
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "uptime_us": stats.map_or(0, |stats| stats.uptime_us),
        "workers": stats.map_or(&[][..], |stats| &stats.workers),
        "ports": state.ports,
        "histories": histories,
        "subscribers": subscribers,
    })
}

/// The sites from the top down to `site`.
fn path(all: &Circuits, site: Option<usize>) -> Vec<Value> {
    let mut path: Vec<_> =
        all.placement.roster().path(site).map(|it| json!(all.entry(Member::Site(it)))).collect();
    path.reverse();
    path
}

fn site(state: &State, all: &Circuits, index: usize, seconds: usize) -> Value {
    let mut circuits = all.busiest(Some(index), MAX_FOUND);
    let quiet =
        all.below(Some(index)).filter(|it| !circuits.contains(it)).take(MAX_FOUND - circuits.len());
    circuits.extend(quiet.collect::<Vec<_>>());
    json!({
        "observing": all.is_observing,
        "site": all.entry(Member::Site(index)),
        "path": path(all, all.placement.roster().sites[index].parent),
        "history": state.series(Subject::Member(Member::Site(index)), seconds),
        "tree": tree(all, Some(index)),
        "circuit_count": all.below(Some(index)).count(),
        "circuits": all.entries(circuits),
    })
}

/// A row for each site below `top`, as deep as fits. If even its children are too many, the fullest.
fn tree(all: &Circuits, top: Option<usize>) -> Vec<Value> {
    let roster = all.placement.roster();
    let below = top.map_or(0..roster.sites.len(), |top| top + 1..all.subtree(top).end);
    // For each site, the circuits and the sites that are below it.
    let mut counts = vec![[0_usize; 2]; roster.sites.len()];
    roster
        .circuits
        .iter()
        .filter_map(|circuit| circuit.parent)
        .for_each(|site| counts[site][0] += 1);
    for (index, site) in roster.sites.iter().enumerate().rev() {
        let [circuits, sites] = counts[index];
        site.parent
            .into_iter()
            .for_each(|it| counts[it] = [counts[it][0] + circuits, counts[it][1] + sites + 1]);
    }
    let depth = |site: usize| roster.path(Some(site)).take_while(|&it| Some(it) != top).count() - 1;
    let mut rows: Vec<_> = below.map(|site| (site, depth(site))).collect();
    let mut depths: Vec<_> = rows.iter().map(|&(_, depth)| depth).collect();
    depths.sort_unstable();
    if let Some(&cut) = depths.get(MAX_SITES) {
        rows.retain(|&(_, depth)| depth < cut.max(1));
    }
    if rows.len() > MAX_SITES {
        let fullest =
            all.fullest(usize::MAX).into_iter().filter(|&site| roster.sites[site].parent == top);
        rows = fullest.take(MAX_SITES).map(|site| (site, 0)).collect();
    }
    let row = |(index, depth): (usize, usize)| {
        let (own, (bps, max_bps), [circuits, sites]) =
            (&roster.sites[index], all.load_of(index), counts[index]);
        json!({
            "id": own.id, "name": own.name, "depth": depth, "virtual": own.is_virtual,
            "bps": bps, "max_bps": max_bps, "circuits": circuits, "sites": sites,
        })
    };
    rows.into_iter().map(row).collect()
}

fn circuit(state: &State, all: &Circuits, index: usize, seconds: usize) -> Value {
    let flows = all.flows_of(index).iter().filter_map(|flow| {
        let ((protocol, source, destination), direction) = (flow.name?, ["down", "up"][flow.port]);
        Some(json!({
            "direction": direction, "protocol": protocol, "source": source, "destination": destination, "bps": flow.sent_bps,
        }))
    });
    json!({
        "observing": all.is_observing,
        "circuit": all.entry(Member::Circuit(index)),
        "path": path(all, all.placement.roster().circuits[index].parent),
        "history": state.series(Subject::Member(Member::Circuit(index)), seconds),
        "flows": flows.collect::<Vec<_>>(),
    })
}

fn search(all: &Circuits, query: &str) -> Value {
    let mut found = if query.is_empty() { Vec::new() } else { all.search(query, MAX_FOUND + 1) };
    let has_more = found.len() > MAX_FOUND;
    found.truncate(MAX_FOUND);
    let (circuits, nodes): (Vec<_>, Vec<_>) =
        found.into_iter().map(|it| all.entry(it)).partition(|it| it.addresses.is_some());
    json!({ "circuits": circuits, "nodes": nodes, "has_more": has_more })
}
