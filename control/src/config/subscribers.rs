//! The `[subscribers]` table.

use std::path::Path;

use aqm::Tree;
use dataplane::{Port, Role};
use serde::Deserialize;
use settings::Fault;
use subscribers::{Files, Unknown};

use super::ports;
use super::values::{at, each, refuse};

/// Each worker needs some, and a slot's number is 32 bits.
const MIN_BUFFERS: usize = 1024;
const MAX_BUFFERS: usize = 16_000_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    file: String,
    network: Option<String>,
    ports: super::file::Addresses,
    #[serde(default)]
    unknown: Unknown,
    #[serde(default)]
    strict: bool,
    buffers: Option<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Subscribers {
    pub(crate) files: Files,
    /// Those that face the subscribers, and those by which their uploads leave.
    pub(crate) ports: [Vec<usize>; 2],
    pub(crate) unknown: Unknown,
    pub(crate) buffers: usize,
}

impl Table {
    /// Paths start at `folder`.
    pub(super) fn resolve(
        self,
        folder: &Path,
        all: &[Port],
        workers: usize,
    ) -> Result<Subscribers, Fault> {
        let names: Vec<_> = all.iter().map(|port| port.name.as_str()).collect();
        let mut down =
            each("ports", &self.ports.0, (names.len(), "ports"), |it| ports::find(it, &names))?;
        down.sort_unstable();
        down.dedup();
        let leads_to = |from: usize, to: usize| match (&all[from].role, &all[to].role) {
            (Role::Bridge { peer }, _) => *peer == to,
            (Role::Routed { .. }, role) => matches!(role, Role::Routed { .. }),
        };
        let is_uplink =
            |&to: &usize| !down.contains(&to) && down.iter().any(|&from| leads_to(from, to));
        let up: Vec<_> = (0..all.len()).filter(is_uplink).collect();
        if up.is_empty() {
            return at("ports", || {
                refuse(
                    "these ports leave none for the subscribers' uploads",
                    "list only those that face the subscribers, such as [\"lan\"]",
                )
            });
        }
        let (buffers, least) =
            (self.buffers.unwrap_or(Tree::default_buffers(workers)), MIN_BUFFERS * workers);
        if !(least..=MAX_BUFFERS).contains(&buffers) {
            let cause = format!("`buffers` is {buffers}, which is out of range");
            return Err(Fault::new(
                "buffers",
                cause,
                format!("use a value from {least} to {MAX_BUFFERS}"),
            ));
        }
        let mut files = Files::new(folder, &self.file, self.network.as_deref());
        files.is_strict = self.strict;
        Ok(Subscribers { files, ports: [down, up], unknown: self.unknown, buffers })
    }
}
