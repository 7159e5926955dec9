//! `KEY=VALUE` as people type it, applied to an `egress` table and read as a file's would be.

use aqm::EgressConfig;
use dataplane::Error;
use settings::Fault;
use toml::{Table, Value};

/// The value that takes a key out. An empty one is refused, since a script's unset variable gives it.
const DEFAULT: &str = "default";
/// A discipline's table, and a key in it.
const MAX_STEPS: usize = 2;

/// The settings that `assignments` make of `written`, if `check` passes them, and their table.
pub(super) fn all(
    written: &Table,
    assignments: &[String],
    check: impl FnOnce(&EgressConfig) -> Result<(), Fault>,
) -> Result<(EgressConfig, Table), Error> {
    let mut table = written.clone();
    assignments.iter().try_for_each(|assignment| assign(&mut table, assignment))?;
    let resolve = |config| check(&config).map(|()| config);
    match settings::parse("", table.to_string().as_bytes(), resolve) {
        Ok(config) => Ok((config, table)),
        Err(error) => Err(Error::new(error.cause(), error.cure())),
    }
}

fn assign(mut table: &mut Table, assignment: &str) -> Result<(), Error> {
    let malformed = || {
        Error::new(format!("{assignment:?} is not KEY=VALUE"), "write, say, rate=40Mbit or may.h=3")
    };
    let (key, text) = assignment.split_once('=').ok_or_else(malformed)?;
    let (key, text) = (key.trim(), text.trim());
    let steps: Vec<_> = key.strip_prefix("egress.").unwrap_or(key).split('.').collect();
    if text.is_empty() || steps.len() > MAX_STEPS || steps.contains(&"") {
        return Err(malformed());
    }
    let (last, parents) = steps.split_last().ok_or_else(malformed)?;
    for parent in parents {
        let known = table.keys().find(|known| settings::alike(known, parent)).cloned();
        let inner = table.entry(known.unwrap_or_else(|| (*parent).to_owned()));
        let inner = inner.or_insert_with(|| Table::new().into()).as_table_mut();
        table = inner.ok_or_else(malformed)?;
    }
    if text != DEFAULT {
        table.insert((*last).to_owned(), value(text));
    } else if table.remove(*last).is_none() {
        let cause = format!("{key:?} is not set, so there is nothing to take back");
        return Err(Error::new(cause, "check its spelling, or leave it out"));
    }
    Ok(())
}

/// A number, a truth value or quoted text is itself, and anything else is text.
fn value(text: &str) -> Value {
    match text.parse() {
        Ok(Value::Datetime(_)) | Err(_) => (text.to_lowercase().parse().map(Value::Boolean).ok())
            .or_else(|| text.parse().ok().filter(|_| text.starts_with('.')).map(Value::Float))
            .unwrap_or_else(|| text.into()),
        Ok(value) => value,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn assigned(words: &[&str]) -> Result<EgressConfig, String> {
        let written = "rate = '1G'\nlimit = 50\nMAY.list = 500".parse().unwrap();
        let words: Vec<_> = words.iter().map(|word| (*word).to_owned()).collect();
        all(&written, &words, |_| Ok(())).map(|new| new.0).map_err(|error| error.to_string())
    }

    #[test]
    fn typed_values_read_as_the_file_would_and_other_keys_stay() {
        let typed = ["rate=40 Mbps", "limit=default", "ecn=False", "may.h=3", "may.history=.5"];
        let more = ["egress.flow=5-tuple", "discipline='FQ_CoDel'"];
        let file = "rate = '40M'\necn = false\nflow = '5-tuple'\ndiscipline = 'fq_codel'\n\
                    may = { list = 500, h = 3, history = 0.5 }";
        assert_eq!(assigned(&[&typed[..], &more].concat()), Ok(toml::from_str(file).unwrap()));
    }

    #[test]
    fn what_is_wrong_or_ambiguous_is_refused() {
        for (word, said) in [
            ("rate", "not KEY=VALUE"),
            ("rate=", "not KEY=VALUE"),
            ("rate.x=1", "not KEY=VALUE"),
            ("rate=100", "unit"),
            ("rate=100MBps", "800Mbit"),
            ("rate=9,5Gbit", "9.5"),
            ("limit=1.000", "cure"),
            ("rtae=1G", "`rate`"),
            ("rtae=default", "not set"),
            ("may.lsit=9", "`list`"),
            ("discipline=codle", "\"codel\""),
        ] {
            let error = assigned(&[word]).unwrap_err();
            assert!(error.contains(said), "{word}: {error}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn fuzz_any_assignment_is_taken_or_refused_with_a_cure(
            word in "(rate|limit|may|may\\.h|fair\\.target|\\PC{0,4})=([0-9.,e'\"\\[\\]{}=-]{0,8}(ms|G)?|.{0,9})",
        ) {
            prop_assert!(assigned(&[&word]).err().is_none_or(|error| error.contains("\ncure: ")));
        }
    }
}
