//! Reads LibreQoS's `ShapedDevices.csv` and `network.json`.

mod circuits;
mod header;
mod network;
mod number;
mod rows;
mod text;

use std::path::{Path, PathBuf};

use crate::{Problem, Refusal, Roster};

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
        let mut problems = Vec::new();
        let network = files.network.as_deref().map_or(Some(Default::default()), |path| {
            read(path, network::MAX_MEBIBYTES, &mut problems, network::parse)
        });
        // Even without their sites, the rows are read for their own faults.
        let (has_network, network) = (network.is_some(), network.unwrap_or_default());
        // Files that are to be refused keep nothing.
        let running = running.filter(|_| has_network && !files.is_strict);
        let parse =
            |text: &str, problems: &mut _| circuits::parse(text, &network, running, problems);
        match read(&files.devices, circuits::MAX_MEBIBYTES, &mut problems, parse) {
            Some((_, skipped_rows @ 1..)) if files.is_strict => {
                let cause =
                    format!("`strict` is set, and {skipped_rows} of its rows cannot be used");
                let file = files.devices.display().to_string();
                problems.push(Problem { file, ..Problem::new(cause, "mend those rows") });
                Err(Refusal(problems))
            }
            Some((circuits, skipped_rows)) if has_network => {
                Ok(Self { sites: network.sites, circuits, warnings: problems, skipped_rows })
            }
            _ => Err(Refusal(problems)),
        }
    }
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
