//! Circuits and sites against their plans, for the simulator and the lab.

use sim::PlanOutcome;

use super::{Table, rate};

/// Of more sites or circuits than this, those that are furthest from their dues are listed.
const MAX_LISTED: usize = 16;

/// Each run is its name, its sites and its circuits. Those that were not asked for anything are left out.
pub(crate) fn plans<'a>(
    runs: impl Iterator<Item = (&'a str, [&'a [PlanOutcome]; 2])> + Clone,
) -> Table {
    let mut table = Table::new([
        "Site or circuit",
        "Run",
        "Maximum",
        "Due",
        "Sent",
        "Of due",
        "Peak",
        "Queueing",
    ]);
    let Some((_, first)) = runs.clone().next() else { return table };
    for (kind, all) in first.into_iter().enumerate() {
        let error = |place: &usize| all[*place].of_due.map_or(0.0, |share| (share - 1.0).abs());
        let mut places: Vec<_> =
            (0..all.len()).filter(|&place| all[place].of_due.is_some()).collect();
        if places.len() > MAX_LISTED {
            places.sort_by(|one, other| error(other).total_cmp(&error(one)));
        }
        for place in places.into_iter().take(MAX_LISTED) {
            for (run, own) in
                runs.clone().filter_map(|(run, kinds)| Some((run, kinds[kind].get(place)?)))
            {
                table.row([
                    if own.name.is_empty() { &own.id } else { &own.name }.clone(),
                    run.to_owned(),
                    rate(own.max_bps as f64),
                    rate(own.due_bps),
                    rate(own.bps),
                    format!("{:.3}×", own.of_due.unwrap_or(0.0)),
                    format!("{:.3}×", own.peak),
                    format!("{:.1} ms", own.delay_mean_ms),
                ]);
            }
        }
    }
    table
}
