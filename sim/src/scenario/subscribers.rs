//! The `[subscribers]` table: circuits and sites in front of the first link's queue.

use std::path::Path;
use std::sync::Arc;

use aqm::{Direction, FlowPolicy, Nanos};
use serde::Deserialize;
use settings::Fault;
use subscribers::{Files, Roster};

/// The value of `circuit` that gives every circuit such flows.
const EVERY: &str = "*";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SubscribersTable {
    file: String,
    network: Option<String>,
    #[serde(default)]
    upload: bool,
    ping: Option<String>,
    target: Option<Nanos>,
    max_target: Option<Nanos>,
}

/// A scenario's circuits and sites.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Subscribers {
    /// As their files give them.
    pub roster: Arc<Roster>,
    /// Which of their rates the flows meet.
    pub direction: Direction,
    /// The circuit that the lab pings, if it is not the first flow's.
    pub ping: Option<usize>,
    /// How long flows may wait in their circuits.
    pub policy: FlowPolicy,
}

impl Subscribers {
    /// Paths start at `folder`.
    pub(super) fn read(table: SubscribersTable, folder: &Path) -> Result<Self, Fault> {
        let mut files = Files::new(folder, &table.file, table.network.as_deref());
        // An experiment that lacks a row is another experiment.
        files.is_strict = true;
        let roster = Roster::read(&files, None).map_err(|refusal| refusal.fault_at("file"))?;
        let direction = if table.upload { Direction::Up } else { Direction::Down };
        let policy = FlowPolicy::new(table.target, table.max_target)?;
        let all = Self { roster: Arc::new(roster), direction, ping: None, policy };
        let ping = table.ping.map(|id| all.find("ping", &id)).transpose()?;
        Ok(Self { ping, ..all })
    }

    fn find(&self, key: &str, id: &str) -> Result<usize, Fault> {
        self.roster.circuits.iter().position(|circuit| *circuit.id == *id).ok_or_else(|| {
            let ids: Vec<_> = self.roster.circuits.iter().map(|circuit| &*circuit.id).collect();
            Fault::new(key, format!("there is no circuit \"{id}\""), settings::suggest(id, &ids))
        })
    }

    /// The circuits that a flow's table names, if its path has the first link.
    pub(super) fn named(
        all: Option<&Self>,
        id: Option<&str>,
        path: &[usize],
    ) -> Result<Vec<Option<usize>>, Fault> {
        let refuse = |cause, cure| Err(Fault::new("circuit", cause, cure));
        match (all, id) {
            (_, None) => Ok(vec![None]),
            (None, _) => refuse("the scenario has no circuits", "add a [subscribers] table"),
            _ if !path.contains(&0) => refuse(
                "circuits are at the first link, and this path lacks it",
                "put that link first",
            ),
            (Some(all), Some(EVERY)) => Ok((0..all.roster.circuits.len()).map(Some).collect()),
            (Some(all), Some(id)) => Ok(vec![Some(all.find("circuit", id)?)]),
        }
    }
}
