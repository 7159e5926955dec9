//! The `[subscribers]` table.

use std::path::Path;

use aqm::{FlowPolicy, Nanos, Tree};
use dataplane::{CircuitPorts, Interface, Port};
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
    #[serde(default)]
    observe: bool,
    buffers: Option<usize>,
    target: Option<Nanos>,
    max_target: Option<Nanos>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Subscribers {
    pub(crate) files: Files,
    pub(crate) ports: CircuitPorts,
    pub(crate) unknown: Unknown,
    pub(crate) buffers: usize,
    pub(crate) policy: FlowPolicy,
    pub(crate) is_observing: bool,
}

impl Table {
    /// Paths start at `folder`.
    pub(super) fn resolve(
        self,
        folder: &Path,
        all: &[Port],
        workers: usize,
    ) -> Result<Subscribers, Fault> {
        let interfaces = Interface::all(all);
        let names: Vec<_> = interfaces.iter().map(|it| it.name.as_str()).collect();
        let down =
            each("ports", &self.ports.0, (names.len(), "ports"), |it| ports::find(it, &names))?;
        let ports = CircuitPorts::new(all, down);
        if ports.up.is_empty() {
            return at("ports", || {
                refuse(
                    "these ports leave none for the subscribers' uploads",
                    "list only the ports or VLANs that face the subscribers, such as [\"lan\"] or [\"trunk.100\"]",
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
        let policy = FlowPolicy::new(self.target, self.max_target)?;
        let (unknown, is_observing) = (self.unknown, self.observe);
        Ok(Subscribers { files, ports, unknown, buffers, policy, is_observing })
    }
}
