//! `fairway set`, for a circuit or a site.

use aqm::{Plan, Rate};
use dataplane::Error;
use subscribers::{Member, Roster};

use crate::monitor::Circuits;

/// Each key, with its direction and whether it is the maximum.
const KEYS: [(&str, usize, bool); 6] = [
    ("down", 0, true),
    ("up", 1, true),
    ("down.max", 0, true),
    ("up.max", 1, true),
    ("down.min", 0, false),
    ("up.min", 1, false),
];

/// The circuit with the ID `name`, or the site of that name. `circuit:` or `site:` before it says which.
pub(super) fn find(all: &Circuits, name: &str) -> Result<Option<Member>, Error> {
    let circuit = |id| all.circuit_by_id(id).map(Member::Circuit);
    let site = |id| all.site_by_id(id).map(Member::Site);
    let named = name
        .strip_prefix("circuit:")
        .and_then(circuit)
        .or_else(|| site(name.strip_prefix("site:")?));
    match (named, circuit(name), site(name)) {
        (None, Some(_), Some(_)) => Err(Error::new(
            format!("{name:?} is a circuit, and a site too"),
            format!("write \"circuit:{0}\" or \"site:{0}\"", name.escape_debug()),
        )),
        (named, circuit, site) => Ok(named.or(circuit).or(site)),
    }
}

/// The rates that `assignments`, each `KEY=RATE`, make of a member's own.
pub(super) fn assign(
    roster: &Roster,
    member: Member,
    assignments: &[String],
) -> Result<[Plan; 2], Error> {
    let mut plans = match member {
        Member::Circuit(circuit) => roster.circuits[circuit].plans,
        Member::Site(site) => roster.sites[site].plans,
    };
    let mut has_new_min = [false; 2];
    for assignment in assignments {
        let (key, text) = assignment.split_once('=').unwrap_or((assignment, ""));
        let is_meant = |known: &&(&str, _, _)| {
            settings::alike(&known.0.replace('.', ""), &key.replace('.', "").replace("load", ""))
        };
        let Some(&(_, way, is_max)) = KEYS.iter().find(is_meant) else {
            let cure = settings::suggest(key, &KEYS.map(|known| known.0));
            return Err(Error::new(format!("a circuit or a site has no key {key:?}"), cure));
        };
        let rate = if text.trim() == "0" { Rate(0) } else { text.trim().parse()? };
        if is_max && rate < *Roster::RATES.start() || rate > *Roster::RATES.end() {
            let cure =
                format!("use a rate from {} to {}", Roster::RATES.start(), Roster::RATES.end());
            return Err(Error::new(format!("{assignment:?} is out of range"), cure));
        }
        *if is_max { &mut plans[way].max } else { &mut plans[way].min } = rate;
        has_new_min[way] |= !is_max;
    }
    for (plan, is_new) in plans.iter().zip(has_new_min).filter(|(plan, _)| plan.max.0 > 0) {
        if is_new && plan.min > plan.max {
            let cause = format!("a minimum of {} is above the maximum, {}", plan.min, plan.max);
            return Err(Error::new(cause, "lower it, or raise the maximum in the same command"));
        }
    }
    Ok(plans)
}
