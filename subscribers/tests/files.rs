//! The two files, as spreadsheets and billing systems write them.

use std::fs;

use proptest::prelude::*;
use subscribers::{Files, Roster};

const HEADER: &str = "Circuit ID,Circuit Name,Parent Node,IPv4,IPv6,\
    Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment\n";
const ROWS: &str = "\
007,Café,Mast,198.19.0.1 198.19.1.0/29,2001:db8:1::/56,1,0.5,25.5,5,
8,Farm,Town,198.19.0.2,,2,1,50,10,
8,Farm,Town,198.19.0.3,,2,1,50,10,barn
9,Empty,,,,1,1,10,10,
";
const NETWORK: &str = r#"{ "Town": { "downloadBandwidthMbps": 100, "uploadBandwidthMbps": "40",
    "children": { "Mast": { "downloadBandwidthMbps": 60, "uploadBandwidthMbps": 0 } } } }"#;

fn load(
    devices: &[u8],
    network: &str,
    running: Option<&Roster>,
    is_strict: bool,
) -> Result<Roster, String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in [("c.csv", devices), ("n.json", network.as_bytes())] {
        fs::write(folder.path().join(name), bytes).unwrap();
        // A fresh file would be watched for a while.
        let file = fs::File::open(folder.path().join(name)).unwrap();
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    let mut files = Files::new(folder.path(), "c.csv", Some("n.json"));
    files.is_strict = is_strict;
    Roster::read(&files, running).map_err(|refusal| settings::Error::from(refusal).to_string())
}

fn read(devices: &str) -> Roster {
    load(devices.as_bytes(), NETWORK, None, false).unwrap_or_else(|error| panic!("{error}"))
}

fn clean() -> String {
    format!("{HEADER}{ROWS}")
}

fn warnings(roster: &Roster) -> String {
    roster.warnings.iter().map(|warning| format!("{warning}\n")).collect()
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

#[test]
fn rows_with_one_id_are_one_circuit() {
    let roster = read(&clean());
    let circuits = roster.circuits.iter().map(|own| {
        let [down, up] = own.plans;
        let rates = [down.min, down.max, up.min, up.max].map(|rate| rate.0 / 1000);
        format!("{} {} {:?} {rates:?} {:?}", own.id, own.name, own.parent, own.addresses)
    });
    assert_eq!(
        circuits.collect::<Vec<_>>(),
        [
            "007 Café Some(1) [1000, 25500, 500, 5000] [198.19.0.1/32, 198.19.1.0/29, 2001:db8:1::/56]",
            "8 Farm Some(0) [2000, 50000, 1000, 10000] [198.19.0.2/32, 198.19.0.3/32]",
            "9 Empty None [1000, 10000, 1000, 10000] []",
        ]
    );
    assert_eq!(warnings(&roster), "");
    let [down, up] = roster.site_plans([aqm::Rate(1_000_000_000); 2])[1];
    assert_eq!([down.min.0, down.max.0, up.max.0], [1_000_000, 60_000_000, 40_000_000]);
}

#[test]
fn every_way_of_saving_the_table_gives_the_same_circuits() {
    let (text, circuits) = (clean(), read(&clean()).circuits);
    let semicolons = text.replace(',', ";").replace("0.5", "0,5").replace("25.5", "25,5");
    let each_line = |change: &dyn Fn(Vec<&str>) -> String| {
        text.lines().map(|line| change(line.split(',').collect()) + "\n").collect::<String>()
    };
    let texts = [
        format!("\u{feff}{}", text.replace('\n', "\r\n")),
        text.replace('\n', "\r"),
        text.replace(',', "\t"),
        text.trim_end().to_owned(),
        format!("sep=;\n{semicolons}"),
        format!("Circuits, as of today\n\n# a comment\n{HEADER}\n,,,,,,,,,\n{ROWS}\n"),
        format!("{}{ROWS}", HEADER.to_uppercase().replace(" MBPS", "").replace(' ', "_")),
        format!("{text}{HEADER}"),
        format!("{text}Total,,,,,6,3.5,135.5,35,\n"),
        each_line(&|cells| cells.into_iter().rev().collect::<Vec<_>>().join(",")),
        each_line(&|cells| format!("\"{}\"", cells.join("\", \""))),
        each_line(&|cells| format!("other,{}", cells.join(","))),
        // As in the example of LibreQoS 2.2.
        text.replace("Node,", "Node,Parent Node ID,Anchor Node ID,"),
    ];
    let utf_16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin = text.chars().map(|letter| letter as u8).collect();
    for bytes in texts.map(String::into_bytes).into_iter().chain([utf_16, latin]) {
        let roster = load(&bytes, NETWORK, None, true).map(|roster| roster.circuits);
        assert_eq!(roster.as_ref(), Ok(&circuits), "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn bad_rows_are_skipped_and_all_their_faults_listed() {
    let text = clean()
        + "a,,,198.19.0.256,,1,1,fast,5,\n\
           b,\"open,,198.19.2.1,,1,1,5,5,\n\
           c,,,198.19.2.2,,1,1,2,5,5,\n\
           d,,,198.19.2.010,,1,1,0,5,\n\
           good,,,198.19.2.3,,1,1,5,5,\n";
    let roster = read(&text);
    assert_eq!((roster.circuits.len(), roster.skipped_rows), (4, 4));
    let faults = [
        "c.csv:6: column \"IPv4\": \"198.19.0.256\" is not an address",
        "c.csv:6: column \"Download Max Mbps\": \"fast\" is not a rate",
        "c.csv:7: a quote is never closed",
        "c.csv:8: the row has 11 cells",
        "c.csv:9: column \"IPv4\"",
        "c.csv:9: column \"Download Max Mbps\": a rate of \"0\" is out of range",
    ];
    assert_has(&warnings(&roster), &faults);
    assert_has(&load(text.as_bytes(), NETWORK, None, true).unwrap_err(), &faults);
}

#[test]
fn a_number_that_could_be_read_two_ways_goes_by_the_others_or_is_refused() {
    let table = |other: &str| {
        read(&format!("Circuit ID;IPv4;Download Max;Upload Max\na;;1,500;5\nb;;{other};5\n"))
    };
    assert_eq!(table("2,5").circuits[0].plans[0].max.0, 1_500_000);
    assert_eq!(table("2.5").circuits[0].plans[0].max.0, 1_500_000_000);
    assert_has(&warnings(&table("2")), &["c.csv:2: column", "could mean 1500 or 1.5", "cure:"]);
}

#[test]
fn the_first_row_wins_a_duplicate_address_and_a_circuits_rates() {
    let roster = read(&(clean() + "x,,Nowhere,198.19.0.2,,1,1,5,5,\n8,,,,,1,1,7,7,\n"));
    assert_eq!(roster.circuits[..3], read(&clean()).circuits);
    assert_eq!((roster.circuits[3].addresses.len(), roster.circuits[3].parent), (0, None));
    let told = ["so has \"8\" on row 3, which wins", "other rates on row 3", "no site \"Nowhere\""];
    assert_has(&warnings(&roster), &told);
}

#[test]
fn a_running_circuit_outlives_any_of_its_rows_going_bad() {
    let running = read(&clean());
    for (good, bad) in [("25.5", "x"), ("198.19.0.3", "198.19.0")] {
        let text = clean().replace(good, bad);
        let roster = load(text.as_bytes(), NETWORK, Some(&running), false).unwrap();
        assert!(running.circuits.iter().all(|circuit| roster.circuits.contains(circuit)));
        assert_has(&warnings(&roster), &["keeps its last good settings"]);
    }
}

#[test]
fn a_table_that_is_empty_or_half_written_is_refused_whole() {
    let text = clean();
    for (text, cause) in [
        (" \n".to_owned(), "is empty"),
        (HEADER.to_owned(), "has no circuit"),
        (ROWS.to_owned(), "has no header"),
        (text[..text.len() - 6].to_owned(), "in the middle of a row"),
        (format!("{text}\0\0\0\0"), "half-written"),
        (format!("# autogenerated file - START\n{text}"), "cut short"),
        (text.replace("IPv6", "IPv4"), "two columns have this header"),
        (text.replace("Upload Max", "Up"), "lacks \"Upload Max Mbps\""),
        (text.clone() + &"\n".repeat(4_000_000), "limit of 4000000 rows"),
        (text.clone() + &"x,,,x,x,x,x,x,x,\n".repeat(20_000), "limit of 100000 faults"),
    ] {
        let error = load(text.as_bytes(), NETWORK, None, false).unwrap_err();
        assert!(error.contains(cause) && error.contains("\ncure: "), "{cause}");
    }
}

#[test]
fn what_is_no_small_regular_file_is_refused_unread() {
    let folder = tempfile::tempdir().unwrap();
    fs::File::create(folder.path().join("huge")).unwrap().set_len(1 << 40).unwrap();
    for (name, cause) in [("huge", "512 MiB"), (".", "not a regular file"), ("no", "cannot read")] {
        let refusal = Roster::read(&Files::new(folder.path(), name, None), None).unwrap_err();
        assert_has(&settings::Error::from(refusal).to_string(), &[cause]);
    }
}

#[test]
fn a_tree_is_refused_for_what_would_misplace_a_circuit() {
    let chain = |depth: usize| {
        (0..depth)
            .fold("{}".to_owned(), |inner, at| format!(r#"{{"{at}":{{"children":{inner}}}}}"#))
    };
    assert_eq!(load(clean().as_bytes(), &chain(32), None, true).unwrap().sites.len(), 32);
    for (network, cause) in [
        (chain(33), "deeper than the limit of 32"),
        (chain(5000), "deeper than the limit of 32"),
        (NETWORK[..60].to_owned(), "n.json:1:60: the file ends too soon"),
        (NETWORK.replace("Mast", "Town"), "n.json:2:19: site \"Town\": another site has its name"),
        (NETWORK.replace("60", "\"1,500\""), "could mean 1500 or 1.5"),
        ("[1]".to_owned(), "not an object"),
    ] {
        assert_has(&load(clean().as_bytes(), &network, None, false).unwrap_err(), &[cause]);
    }
}

#[test]
fn a_parent_is_found_by_its_id_and_a_virtual_site_shapes_nothing() {
    let network = NETWORK.replace("\"Mast\": {", "\"Mast\": { \"id\": \"m1\", \"virtual\": true,");
    let text =
        "Circuit ID,Parent Node,Parent Node ID,IPv4,Download Max,Upload Max\na,Old,m1,,5,5\n";
    let roster = load(text.as_bytes(), &network, None, true).unwrap();
    assert_eq!(roster.circuits[0].parent, Some(1));
    assert_eq!(roster.shaper_of(Some(1)), Some(0));
}

#[test]
fn a_name_cannot_steer_a_terminal() {
    let roster =
        read(&(clean().replace("Café", "\"a\x1b[2Jb\nc\u{202e}\"") + "x,,,\x1b[2J,,,,5,5,\n"));
    assert_eq!(&*roster.circuits[0].name, "a\u{fffd}[2Jb c\u{fffd}");
    assert!(roster.skipped_rows == 1 && !warnings(&roster).contains('\x1b'));
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn fuzz_damaged_files_are_refused_or_give_a_sound_roster(
        edits in prop::collection::vec((any::<bool>(), any::<prop::sample::Index>(), "[\",;\n#{}:0-9.é]?"), 1..8),
    ) {
        let mut texts = [clean(), NETWORK.to_owned()].map(String::into_bytes);
        for (is_network, place, text) in edits {
            let bytes = &mut texts[usize::from(is_network)];
            let at = place.index(bytes.len());
            bytes.splice(at..=at, text.into_bytes());
        }
        let Ok(roster) = load(&texts[0], &String::from_utf8_lossy(&texts[1]), None, false) else {
            return Ok(());
        };
        let mut addresses = std::collections::HashSet::new();
        for circuit in &roster.circuits {
            prop_assert!(circuit.addresses.iter().all(|address| addresses.insert(address)));
            prop_assert!(circuit.parent.is_none_or(|site| site < roster.sites.len()));
            for plan in circuit.plans {
                prop_assert!(plan.min <= plan.max && Roster::RATES.contains(&plan.max));
            }
        }
    }
}

#[test]
fn a_vlan_gives_one_address_to_several_circuits() {
    let rows =
        [("a", "100"), ("b", " 100/200"), ("c", "101.0"), ("d", ""), ("e", "100"), ("a", "7:9")];
    let bad = ["4095", "0.7", "1.2.3", "-1", "ten", "1 2"].map(|vlan| ("bad", vlan));
    let row = |(id, vlan)| format!("{id},198.19.0.1,5,5,{vlan}\n");
    let rows: String = rows.into_iter().chain(bad).map(row).collect();
    let roster = read(&format!("Circuit ID,IPv4,Download Max,Upload Max,Vlan\n{rows}"));
    let vlans = roster.circuits.iter().map(|it| it.vlans.iter().map(ToString::to_string).collect());
    let vlans: Vec<Vec<_>> = vlans.collect();
    assert_eq!(vlans, [&["7.9", "100"][..], &["100.200"], &["101"], &[], &[]]);
    assert_eq!(roster.skipped_rows, bad.len());
    let duplicate = "circuit \"e\" has 198.19.0.1/32 in VLAN 100, and so has \"a\"";
    assert_has(&warnings(&roster), &[duplicate, "column \"VLAN\": \"4095\" is not a VLAN"]);
    assert_eq!(Roster::restore(&roster.save()).unwrap().circuits, roster.circuits);

    let doubtful = read("Circuit ID,IPv4,Download Max,Upload Max,VLAN\na,198.19.0.1,5,5,1.200\n");
    assert_has(&warnings(&doubtful), &["may be VLAN 1200", "write 1/200 or 1200"]);
}
