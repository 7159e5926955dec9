//! The options that turn one scenario into several runs.

use anyhow::Result;
use aqm::DisciplineName;
use settings::Fault;
use sim::{Changes, Source};

#[derive(clap::Args)]
pub struct Variants {
    /// Run each of these disciplines in place of the file's, side by side
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    discipline: Vec<DisciplineName>,
    /// Run this [[case]] of the file. Give several to compare them
    #[arg(long, value_name = "NAME", conflicts_with = "discipline")]
    case: Vec<String>,
    /// Change a key of the file, as in seed=2, egress.limit=100 or flow.0.count=50
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    Ok((key.trim().to_owned(), value.trim().to_owned()))
}

impl Variants {
    /// What each run changes, and its name if it has one.
    pub fn runs(&self, source: &Source) -> Result<Vec<(Option<String>, Changes)>> {
        let cases = source.cases()?;
        let mut runs = Vec::new();
        for name in &self.case {
            let case = cases.iter().find(|case| case.name.eq_ignore_ascii_case(name));
            let case = case.ok_or_else(|| {
                let names: Vec<_> = cases.iter().map(|case| case.name.as_str()).collect();
                let cure = if names.is_empty() {
                    "add a [[case]] table".to_owned()
                } else {
                    settings::suggest(name, &names)
                };
                source.refuse(Fault::new("case", format!("there is no case \"{name}\""), cure))
            })?;
            runs.push((Some(case.name.clone()), case.changes()));
        }
        for &name in &self.discipline {
            runs.push((None, Changes { discipline: Some(name), ..Changes::default() }));
        }
        if runs.is_empty() {
            runs.push((None, Changes::default()));
        }
        for (_, changes) in &mut runs {
            self.set.iter().for_each(|(key, value)| changes.assign(key, value));
        }
        Ok(runs)
    }
}
