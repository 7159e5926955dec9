//! Every router and scenario file opens. `make released` sets `CONFIGS` to the last release's.

use std::fs;
use std::path::{Path, PathBuf};

use perf::lab::Experiment;
use sim::{Changes, Source};

fn files_below(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let files =
        entries.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] });
    files.filter(|path| path.extension() == Some("toml".as_ref())).collect()
}

#[test]
fn every_file_opens_with_each_of_its_cases() {
    let own = Path::new(env!("CARGO_MANIFEST_DIR")).join("configs");
    let configs = std::env::var_os("CONFIGS").map_or(own, PathBuf::from);
    let files = files_below(&configs);
    assert!(!files.is_empty(), "{configs:?} is empty");
    for file in files {
        let is_in = |directory| file.starts_with(configs.join(directory));
        if !is_in("scenarios") && !is_in("ns2") {
            control::config::RouterConfig::load(&file).unwrap_or_else(|error| panic!("{error}"));
            continue;
        }
        let source = Source::read(&file).unwrap();
        let cases = source.cases().unwrap();
        for changes in cases.iter().map(|case| case.changes()).chain([Changes::default()]) {
            let opened = if is_in("scenarios/lab") {
                Experiment::new(&source, &changes, None).map(drop)
            } else {
                source.scenario(&changes).map(drop)
            };
            opened.unwrap_or_else(|error| panic!("{error}"));
        }
    }
}
