//! A scenario file's text, and the changes that a case or a command line makes to it.

use std::path::Path;

use aqm::DisciplineName;
use settings::{Error, Fault};
use toml::{Table, Value};

use super::file::File;
use super::{Case, Scenario, cases, network};

/// The text of a scenario file.
#[derive(Clone, Debug)]
pub struct Source {
    name: String,
    bytes: Vec<u8>,
}

/// What to change in a file before it runs.
#[derive(Clone, Debug, Default)]
pub struct Changes {
    /// The discipline for every link that is not `fixed`.
    pub discipline: Option<DisciplineName>,
    /// Dotted keys and their new values, applied in order.
    pub set: Vec<(String, Value)>,
    /// Real hosts will run it, so BBR is allowed and the cost of simulating it is no matter.
    pub for_lab: bool,
}

impl Changes {
    /// Sets `key` to `value` as a command line gives it: TOML, or text that needs no quotes.
    pub fn assign(&mut self, key: &str, value: &str) {
        self.add(key, &value.parse().unwrap_or_else(|_| Value::String(value.to_owned())));
    }

    pub(super) fn add(&mut self, key: &str, value: &Value) {
        match value {
            Value::Table(table) => {
                table.iter().for_each(|(inner, value)| self.add(&format!("{key}.{inner}"), value));
            }
            _ => self.set.push((key.to_owned(), value.clone())),
        }
    }
}

impl Source {
    /// Reads the file at `path`.
    pub fn read(path: &Path) -> Result<Self, Error> {
        Ok(Self::new(&path.display().to_string(), settings::contents(path)?))
    }

    /// Takes a file's text. Errors call it `name`.
    pub fn new(name: &str, text: impl Into<Vec<u8>>) -> Self {
        Self { name: name.to_owned(), bytes: text.into() }
    }

    /// Makes `changes`, and checks the result.
    pub fn scenario(&self, changes: &Changes) -> Result<Scenario, Error> {
        // The file's own mistakes come first, while they still have their own lines.
        self.cases()?;
        let mut table = self.table(changes)?;
        let resolve = |file| network::resolve(file, Path::new(&self.name), changes);
        let as_written = || settings::parse(&self.name, &self.bytes, resolve);
        let mut scenario = if changes.set.is_empty() {
            as_written()?
        } else {
            let keys: Vec<_> = changes.set.iter().map(|(key, _)| key.as_str()).collect();
            let name = format!("{}, rewritten to set {}", self.name, keys.join(", "));
            settings::parse(&name, table.to_string().as_bytes(), resolve)
                .map_err(|error| as_written().err().unwrap_or(error))?
        };
        for (link, written) in scenario.links.iter_mut().zip(tables(&mut table, "link")) {
            if let Some(Value::Table(egress)) = written.remove("egress") {
                link.egress_table = egress;
            }
            let discipline = link.egress.discipline().as_str();
            link.egress_table.insert("discipline".to_owned(), discipline.into());
        }
        Ok(scenario)
    }

    /// The file's `[[case]]` tables.
    pub fn cases(&self) -> Result<Vec<Case>, Error> {
        settings::parse(&self.name, &self.bytes, |file: File| {
            cases::check(&file.case).map(|()| file.case)
        })
    }

    /// The error for a `fault` that a caller found in this file.
    pub fn refuse(&self, fault: Fault) -> Error {
        let refuse = |_: Table| Err::<std::convert::Infallible, _>(fault);
        let Err(error) = settings::parse(&self.name, &self.bytes, refuse);
        error
    }

    fn table(&self, changes: &Changes) -> Result<Table, Error> {
        settings::parse(&self.name, &self.bytes, |mut table: Table| {
            table.remove("case");
            for (key, value) in &changes.set {
                set(&mut table, key, value).ok_or_else(|| {
                    let cure =
                        "use a key such as seed, egress.limit, link.0.delay or flow.NAME.rtt";
                    Fault::new("", format!("there is nothing to set at `{key}`"), cure)
                })?;
            }
            Ok(table)
        })
    }
}

fn tables<'a>(root: &'a mut Table, key: &str) -> impl Iterator<Item = &'a mut Table> + use<'a> {
    let list = root.get_mut(key).and_then(Value::as_array_mut);
    list.into_iter().flatten().filter_map(Value::as_table_mut)
}

/// `None` if `key` leads nowhere.
fn set(root: &mut Table, key: &str, value: &Value) -> Option<()> {
    let steps: Vec<_> = key.split('.').collect();
    let (targets, steps): (Vec<_>, _) = match steps[..] {
        ["egress", ..] => {
            let open = |link: &&mut Table| link.get("fixed") != Some(&Value::Boolean(true));
            (tables(root, "link").filter(open).collect(), &steps[..])
        }
        [list @ ("link" | "flow"), which, ..] => {
            let chosen = tables(root, list).enumerate().filter(|(index, table)| {
                let name = table.get("name").or(table.get("kind")).and_then(Value::as_str);
                which == "*" || which.parse() == Ok(*index) || name == Some(which)
            });
            (chosen.map(|(_, table)| table).collect(), &steps[2..])
        }
        _ => (vec![root], &steps[..]),
    };
    let (last, parents) = steps.split_last().filter(|_| !targets.is_empty())?;
    for mut table in targets {
        for parent in parents {
            table = table.entry(*parent).or_insert_with(|| Table::new().into()).as_table_mut()?;
        }
        table.insert((*last).to_owned(), value.clone());
    }
    Some(())
}
