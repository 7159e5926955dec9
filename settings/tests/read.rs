//! Files as people write them, right and wrong.

use std::path::Path;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::Deserialize;
use settings::{Error, Fault};

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Plant {
    title: String,
    mode: Option<Mode>,
    pump: Vec<Pump>,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Mode {
    FlatOut,
    Gentle,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
struct Pump {
    speed: u8,
    #[serde(rename = "relief-valve")]
    valve: Option<Valve>,
}

#[derive(Debug, PartialEq, Deserialize)]
struct Valve {
    range: (f64, f64),
}

const CLEAN: &str = "# café
title = 'works'
mode = 'flat-out'
[[pump]]
speed = 0x10
[[pump]]
speed = 2
[pump.Relief_Valve]
range = [
  1_0.5,
  +2_0,
]
";

fn parse(bytes: impl AsRef<[u8]>) -> Result<Plant, Error> {
    settings::parse("f", bytes.as_ref(), Ok)
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    let mut all = vec![text.into(), text.chars().map(|latin1| latin1 as u8).collect()];
    for order in [u16::to_le_bytes, u16::to_be_bytes] {
        all.extend([utf16(text, order), utf16(&marked, order)]);
    }
    all.push(marked.into());
    all
}

#[test]
fn every_encoding_and_line_end_reads_the_same() {
    let valve = Some(Valve { range: (10.5, 20.0) });
    let pump = vec![Pump { speed: 16, valve: None }, Pump { speed: 2, valve }];
    let expected = Plant { title: "works".into(), mode: Some(Mode::FlatOut), pump };
    for end in ["\n", "\r\n", "\r"] {
        let text = CLEAN.replace('\n', end);
        for bytes in encodings(&text) {
            assert_eq!(parse(bytes).as_ref(), Ok(&expected));
        }
        for bytes in encodings(&text.replace("speed = 2", "sped = 2")) {
            assert!(parse(bytes).unwrap_err().to_string().starts_with("f:7: unknown key"));
        }
    }
}

#[test]
fn each_mistake_gets_its_line_cause_and_cure() {
    let cases: &[(&[u8], &str, &str)] = &[
        (b"\ntitel = 'x'", "f:2: unknown key `titel`", "did you mean `title`?"),
        (b"[[pumps]]", "f:1: unknown key `pumps`", "did you mean `pump`?"),
        (b"mode = 'gentel'", "f:1: \"gentel\" is not one of", "did you mean `gentle`?"),
        (b"mode = 1", "f:1: `mode` cannot be", "write one of \"flat-out\", \"gentle\""),
        (b"[[pump]]\nspeed = 1\n[[pump]]", "f:3: the key `speed` is missing", "add `speed`"),
        (b"[[pump]]\nspeed = 256", "f:2: `speed` cannot be 256", "write a whole number from 0"),
        (b"[[pump]]\nspeed = '1'", "f:2: `speed` cannot be the text", "write a whole number"),
        (b"[pump]\nspeed = 1", "f:1: `pump` cannot be a table", "head each one with double"),
        (b"pump = [[1]]", "f:1: `pump` cannot be a list", "head it with single"),
        (b"[pump]\n[pump]", "f:2: `pump` is set twice", "merge"),
        (b"title = 'a'\ntitle = 'b'", "f:2: a key is set twice", "remove one"),
        (b"title = 10Gbit # fast", "f:1: 10Gbit is not", "write title = \"10Gbit\""),
        (b"title = True", "f:1: True is not", "write title = true"),
        (b"title = 9,5", "f:1: 9,5 is not", "write a number like"),
        (b"title =\n", "f:1: `title` has no value", "give it one"),
        (b"title = \"open\n", "f:1: this is not valid TOML", "put text between"),
        (b"title = 12:30:00", "f:1: `title` cannot be a date", "write text in quotes"),
        (b"title = nan", "f:1: this number is not finite", "use an ordinary"),
        (b"title = 99999999999999999999", "f:1: this number is too large", "use a smaller"),
        (b"title = 'caf\xe9'", "f:1: this value is not UTF-8", "save the file as UTF-8"),
        (b"\x7fELF\x02\0", "f:1: this line is not UTF-8", "save the file as UTF-8"),
        ("title = “x”".as_bytes(), "f:1: this line has typographic", "use straight"),
        ("title\u{a0}= 'x'".as_bytes(), "f:1: this line has the invisible", "delete it"),
        (b"; note", "f:1: this is not valid TOML", "start a comment with #"),
        (
            b"[[pump]]\nspeed = 1\nrelief-valve.range = [1, 2, 3]",
            "f:3: `range` cannot be a list of 3",
            "write a list of 2",
        ),
        (
            b"[[pump]]\nrelief-valve.range = [1, 2]\n[pump.ReliefValve]",
            "f:3: `relief-valve` is set twice",
            "merge",
        ),
    ];
    for (bytes, cause, cure) in cases {
        let message = parse(bytes).unwrap_err().to_string();
        let cured = message.contains(&format!("\ncure: {cure}"));
        assert!(message.starts_with(cause) && cured, "wanted {cause}, {cure}; got {message}");
    }
}

#[test]
fn a_key_path_leads_to_its_line_or_to_the_nearest_table() {
    for (key, line) in [
        ("pump[1].speed", 7),
        ("pump[1].relief-valve.range[1]", 11),
        ("pump[1].relief-valve.absent", 8),
        ("pump[1].absent.deeper", 6),
        ("absent", 1),
    ] {
        let refuse = |_: Plant| Err::<(), _>(Fault::new(key, "cause", "cure"));
        let message = settings::parse("f", CLEAN.as_bytes(), refuse).unwrap_err().to_string();
        assert!(message.starts_with(&format!("f:{line}: cause\n")), "{key}: {message}");
    }
}

#[test]
fn the_files_text_cannot_flood_or_steer_the_terminal() {
    let message = parse(format!("\"\\u001b{}\" = 1", "x".repeat(100_000))).unwrap_err().to_string();
    assert!(message.len() < 1000 && !message.contains('\u{1b}'), "{message}");
}

#[test]
fn deep_nesting_is_refused() {
    for opening in ["[", "{a="] {
        assert!(parse(format!("title = {}", opening.repeat(100_000))).is_err());
    }
    assert!(parse(format!("{}b = 1", "a.".repeat(100_000))).is_err());
}

#[test]
fn huge_endless_and_missing_files_are_refused() {
    let message = |path: &Path| settings::read::<Plant, _>(path, Ok).unwrap_err().to_string();
    let sparse = tempfile::NamedTempFile::new().unwrap();
    sparse.as_file().set_len(1 << 36).unwrap();
    assert!(message(sparse.path()).contains("limit of 64 MiB"));
    assert!(message(Path::new("/dev/zero")).contains("limit of 64 MiB"));
    let directory = tempfile::tempdir().unwrap();
    assert!(message(directory.path()).contains("not a directory"));
    assert!(message(&directory.path().join("absent")).contains("absent: cannot read"));
}

fn read_or_refused_in_form(bytes: &[u8]) -> bool {
    let Err(error) = parse(bytes) else { return true };
    let message = error.to_string();
    let lines: Vec<_> = message.lines().collect();
    message.starts_with("f:") && lines.len() <= 3 && lines[lines.len() - 1].starts_with("cure: ")
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4096,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn fuzz_arbitrary_bytes_never_panic(bytes: Vec<u8>) {
        prop_assert!(read_or_refused_in_form(&bytes));
    }

    #[test]
    fn fuzz_mutated_files_never_panic(
        mut bytes in prop::sample::select(encodings(CLEAN)),
        edits in prop::collection::vec(any::<(prop::sample::Index, Option<u8>)>(), 1..5),
    ) {
        for (place, byte) in edits {
            let at = place.index(bytes.len());
            bytes.splice(at..=at, byte);
        }
        prop_assert!(read_or_refused_in_form(&bytes));
    }
}
