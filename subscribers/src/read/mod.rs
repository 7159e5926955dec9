//! Reads LibreQoS's `ShapedDevices.csv` and `network.json`.

mod circuits;
mod header;
mod network;
mod number;
mod rows;
mod start;
mod text;

use std::path::{Path, PathBuf};

pub use start::LastGood;

use crate::{Problem, Refusal, Roster, Source};

/// Where a roster is kept.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Files {
    /// `ShapedDevices.csv`.
    pub devices: PathBuf,
    /// `network.json`. Without it every circuit is at the top.
    pub network: Option<PathBuf>,
    /// Whether a row that cannot be used refuses the whole file.
    pub is_strict: bool,
}

impl Files {
    /// The files at these paths, which start at `folder`.
    pub fn new(folder: &Path, devices: &str, network: Option<&str>) -> Self {
        let network = network.map(|network| folder.join(network));
        Self { devices: folder.join(devices), network, is_strict: false }
    }
}

impl Roster {
    /// Reads both files. A circuit with a bad row keeps what it has in the `running` roster.
    pub fn read(files: &Files, running: Option<&Self>) -> Result<Self, Refusal> {
        Self::read_with(files, || running, || false)
    }

    /// Reads both files to replace this roster. They may lack circuits only if its own files did.
    pub fn read_again(&self, files: &Files) -> Result<Self, Refusal> {
        let had_none = self.source == Source::Files && self.circuits.is_empty();
        Self::read_with(files, || Some(self), || had_none)
    }

    fn read_with<'a>(
        files: &Files,
        running: impl FnOnce() -> Option<&'a Self>,
        may_have_no_rows: impl FnOnce() -> bool,
    ) -> Result<Self, Refusal> {
        let mut problems = Vec::new();
        let network = files.network.as_deref().map_or(Some(Default::default()), |path| {
            read(path, network::MAX_MEBIBYTES, &mut problems, network::parse)
        });
        // Even without their sites, the rows are read for their own faults.
        let (has_network, network) = (network.is_some(), network.unwrap_or_default());
        // Files that are to be refused keep nothing.
        let running = || (has_network && !files.is_strict).then(running).flatten();
        let parse = |text: &str, problems: &mut Vec<_>| {
            let (circuits, skipped_rows) = circuits::parse(text, &network, running, problems)?;
            if circuits.is_empty() {
                if !may_have_no_rows() {
                    return Err(no_circuit());
                }
                let cause = "the file has no circuit yet, so every address is unknown";
                problems.push(Problem::new(cause, "add the circuits, and run `fairway reload`"));
            }
            Ok((circuits, skipped_rows))
        };
        match read(&files.devices, circuits::MAX_MEBIBYTES, &mut problems, parse) {
            Some((_, skipped_rows @ 1..)) if files.is_strict => {
                let cause =
                    format!("`strict` is set, and {skipped_rows} of its rows cannot be used");
                let file = files.devices.display().to_string();
                problems.push(Problem { file, ..Problem::new(cause, "mend those rows") });
                Err(Refusal(problems))
            }
            Some((circuits, skipped_rows)) if has_network => {
                let (sites, source) = (network.sites, Source::Files);
                Ok(Self { sites, circuits, warnings: problems, skipped_rows, source })
            }
            _ => Err(Refusal(problems)),
        }
    }
}

fn no_circuit() -> Problem {
    Problem::new("the file has no circuit that can be used", "give it one at least")
}

/// Has `parse` read a file. Whatever refuses it comes last among the `problems`.
fn read<T>(
    path: &Path,
    mebibytes: u64,
    problems: &mut Vec<Problem>,
    parse: impl FnOnce(&str, &mut Vec<Problem>) -> Result<T, Problem>,
) -> Option<T> {
    let first = problems.len();
    let parsed = text::read(path, mebibytes, problems).and_then(|text| parse(&text, problems));
    let parsed = parsed.map_err(|problem| problems.push(problem)).ok();
    problems[first..].iter_mut().for_each(|problem| problem.file = path.display().to_string());
    parsed
}
