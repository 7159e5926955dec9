//! What a start makes of bad files, and the form in which the last good roster is kept.

use std::fs::{self, File};

use subscribers::{Files, LastGood, Roster, Source};
use tempfile::TempDir;

const HEADER: &str =
    "Circuit ID,Circuit Name,Parent Node,IPv4,IPv6,Download Min,Download Max,Upload Max\n";
const HOME: &str = "home,\"Café \"\"Nord\"\"\",Mast,198.19.0.1,2001:db8:1::/56,1,25.5,5\n";
const FARM: &str = "farm,,,198.19.1.0/29,,,50,10\n";
const NETWORK: &str = r#"{ "Town": { "downloadBandwidthMbps": 100, "uploadBandwidthMbpsMin": 4,
    "children": { "Mast": { "id": "m1", "virtual": true } } } }"#;

/// A folder with both files. `None` is a file that is missing.
fn files(devices: Option<&str>, network: Option<&str>) -> (TempDir, Files) {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [("c.csv", devices), ("n.json", network)] {
        let (path, Some(text)) = (folder.path().join(name), text) else { continue };
        fs::write(&path, text).unwrap();
        // A fresh file would be watched for a while.
        File::open(path).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    let files = Files::new(folder.path(), "c.csv", Some("n.json"));
    (folder, files)
}

fn with_rows(rows: &str) -> (TempDir, Files) {
    files(Some(&format!("{HEADER}{rows}")), Some(NETWORK))
}

fn good() -> Roster {
    let (_folder, files) = with_rows(&format!("{HOME}{FARM}"));
    Roster::read_at_start(&files, || unreachable!("whole files need no store")).unwrap()
}

fn start(files: &Files, last_good: LastGood) -> Option<(Source, usize)> {
    let roster = Roster::read_at_start(files, || last_good).ok()?;
    Some((roster.source, roster.circuits.len()))
}

#[test]
fn a_saved_roster_is_restored_as_it_was_and_an_unsound_one_is_not() {
    let saved = String::from_utf8(good().save()).unwrap();
    assert_eq!(Roster::restore(saved.as_bytes()), Some(good()));
    for (right, wrong) in [
        ("\"parent\":0", "\"parent\":1"),
        ("\"parent\":1", "\"parent\":2"),
        ("\"farm\"", "\"home\""),
        ("\"m1\"", "\"Town\""),
        ("25500000", "0"),
        ("25500000", "25500000000000"),
        ("/29", "/33"),
        ("]}]}", ""),
    ] {
        assert_eq!(Roster::restore(saved.replace(right, wrong).as_bytes()), None, "{wrong}");
    }
}

#[test]
fn files_that_are_refused_give_way_to_the_last_good_ones_or_to_none_unless_strict() {
    let whole = format!("{HEADER}{HOME}");
    for (_folder, mut files) in [
        files(None, Some(NETWORK)),
        files(Some(""), Some(NETWORK)),
        files(Some(&whole[..whole.len() - 12]), Some(NETWORK)),
        with_rows(&HOME.replace("25.5", "fast")),
        files(Some(&whole), None),
        files(Some(&whole), Some(&NETWORK.replace("true", "true,"))),
    ] {
        let roster = Roster::read_at_start(&files, || LastGood::Found(good())).unwrap();
        assert_eq!(roster.source, Source::LastGood);
        assert_eq!((roster.sites, roster.circuits), (good().sites, good().circuits));
        let refusal = settings::Error::from(Roster::read(&files, None).unwrap_err());
        assert!(roster.warnings[0].cause.contains("cannot be used"));
        assert_eq!(roster.warnings[1].cause, refusal.cause());

        assert_eq!(start(&files, LastGood::NoneYet), Some((Source::None, 0)));
        assert_eq!(start(&files, LastGood::Unreadable), Some((Source::None, 0)));
        assert_eq!(start(&files, LastGood::NotKept), None);
        files.is_strict = true;
        assert_eq!(start(&files, LastGood::Found(good())), None);
        assert_eq!(start(&files, LastGood::NoneYet), None);
    }
}

#[test]
fn a_circuit_with_a_bad_row_keeps_its_settings_over_many_starts_and_the_others_move_on() {
    let mut last = good();
    for megabits in [60, 70, 80] {
        let rows = HOME.replace("25.5", "fast") + &FARM.replace("50", &megabits.to_string());
        let (_folder, files) = with_rows(&rows);
        let kept = LastGood::Found(Roster::restore(&last.save()).unwrap());
        last = Roster::read_at_start(&files, || kept).unwrap();
        assert_eq!((last.source, last.skipped_rows), (Source::Files, 1));
        assert_eq!(last.circuits[0].plans[0].max.0, megabits * 1_000_000);
        assert_eq!(last.circuits[1], good().circuits[0]);
    }
}

#[test]
fn a_header_alone_is_taken_only_where_there_have_been_no_circuits() {
    let (_folder, files) = with_rows("");
    assert_eq!(start(&files, LastGood::NotKept), Some((Source::Files, 0)));
    assert_eq!(start(&files, LastGood::Found(good())), Some((Source::LastGood, 2)));
    let [first, unshaped] = [LastGood::NoneYet, LastGood::Unreadable]
        .map(|last_good| Roster::read_at_start(&files, || last_good).unwrap());
    assert_eq!(
        (first.source, first.sites.len(), unshaped.source),
        (Source::Files, 2, Source::None)
    );
    assert!(first.read_again(&files).is_ok());
    assert!(unshaped.read_again(&files).is_err() && good().read_again(&files).is_err());
    assert!(Roster::read(&files, None).is_err());
}
