//! `network.json`: the tree of sites.

use std::collections::HashMap;
use std::fmt;

use aqm::{Plan, Rate};
use serde::de::{Deserialize, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::error::Category;

use super::circuits::MAX_NAME_CHARS;
use super::header::plain;
use super::number;
use super::text::{WRITE_WHOLE, line_of};
use crate::problem::{printable, quoted};
use crate::{Problem, Roster, Site};

pub(super) const MAX_MEBIBYTES: u64 = 64;
const MAX_SITES: usize = 100_000;
const MAX_DEPTH: usize = aqm::Tree::MAX_DEPTH;
/// Finding a fault's line takes a pass over the file.
const MAX_PLACED: usize = 100;

/// A value that keeps every key of an object, even one that comes twice.
enum Json {
    Object(Vec<(String, Self)>),
    Text(String),
    Number(f64),
    /// Null, or an empty list.
    Nothing,
    List,
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Any)
    }
}

struct Any;

impl<'de> Visitor<'de> for Any {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Json, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose())
            .collect::<Result<_, _>>()
            .map(Json::Object)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Json, A::Error> {
        let mut json = Json::Nothing;
        while list.next_element::<IgnoredAny>()?.is_some() {
            json = Json::List;
        }
        Ok(json)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Json, E> {
        Ok(Json::Text(text.trim().to_owned()))
    }

    fn visit_bool<E: Error>(self, truth: bool) -> Result<Json, E> {
        Ok(Json::Text(truth.to_string()))
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Json, E> {
        Ok(Json::Text(number.to_string()))
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Json, E> {
        Ok(Json::Text(number.to_string()))
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<Json, E> {
        Ok(Json::Number(number))
    }

    fn visit_unit<E: Error>(self) -> Result<Json, E> {
        Ok(Json::Nothing)
    }
}

#[derive(Default)]
pub(super) struct Network {
    pub(super) sites: Vec<Site>,
    ids: HashMap<Box<str>, usize>,
    /// Each site's key, and its name.
    names: HashMap<Box<str>, usize>,
    /// The same in lower case. `None` where that could mean several.
    loose_names: HashMap<String, Option<usize>>,
}

impl Network {
    pub(super) fn by_id(&self, id: &str) -> Option<usize> {
        if id.is_empty() { None } else { self.ids.get(id).copied() }
    }

    pub(super) fn by_name(&self, name: &str) -> Option<usize> {
        let loosely = || *self.loose_names.get(&printable(name, MAX_NAME_CHARS).to_lowercase())?;
        self.names.get(name).copied().or_else(loosely).or_else(|| self.by_id(name))
    }
}

struct Reader<'a> {
    text: &'a str,
    network: Network,
    problems: &'a mut Vec<Problem>,
    faults: usize,
}

pub(super) fn parse(text: &str, problems: &mut Vec<Problem>) -> Result<Network, Problem> {
    let json = serde_json::from_str(text).map_err(|error| {
        let message = error.to_string();
        let message = message.split(" at line").next().unwrap_or_default();
        let problem = match error.classify() {
            Category::Eof => Problem::new("the file ends too soon", WRITE_WHOLE),
            _ if message.contains("recursion") => too_deep(),
            _ => Problem::new(
                format!("this is not JSON: {message}"),
                "mend it; JSON has no comments, and no comma before a }",
            ),
        };
        problem.at(error.line()).under(error.column())
    })?;
    let Json::Object(top) = json else {
        let cure = "write an object from each site's name to its rates, or {} for no sites";
        return Err(Problem::new("the file is not an object", cure).at(1));
    };
    let mut reader = Reader { text, network: Network::default(), problems, faults: 0 };
    reader.add_all(&top, None, 1)?;
    match reader.faults {
        0 => Ok(reader.network),
        faults => Err(Problem::new(
            format!("the tree cannot be used with the faults above ({faults})"),
            "mend them",
        )),
    }
}

fn too_deep() -> Problem {
    let cause = format!("the tree is deeper than the limit of {MAX_DEPTH} levels");
    Problem::new(cause, "leave out sites that are never full")
}

impl Reader<'_> {
    /// Notes a problem with the site `key`, at the last place that has that key.
    fn note(&mut self, key: &str, problem: Problem) {
        let sought = serde_json::Value::from(key).to_string();
        let is_key =
            |&(at, _): &(usize, _)| self.text[at + sought.len()..].trim_start().starts_with(':');
        let found = (self.problems.len() < MAX_PLACED)
            .then(|| self.text.rmatch_indices(&sought).find(is_key));
        let problem =
            Problem { cause: format!("site {}: {}", quoted(key), problem.cause), ..problem };
        self.problems.push(match found.flatten() {
            Some((at, _)) => {
                let column = self.text[..at].chars().rev().take_while(|&it| it != '\n').count();
                problem.at(line_of(self.text, at)).under(column + 1)
            }
            None => problem,
        });
    }

    fn refuse(&mut self, key: &str, problem: Problem) {
        self.faults += 1;
        self.note(key, problem);
    }

    fn add_all(
        &mut self,
        sites: &[(String, Json)],
        parent: Option<usize>,
        depth: usize,
    ) -> Result<(), Problem> {
        for (key, site) in sites {
            if depth > MAX_DEPTH {
                return Err(too_deep());
            }
            if self.network.sites.len().max(self.problems.len()) >= MAX_SITES {
                let cause = format!("the file has more than the limit of {MAX_SITES} sites");
                return Err(Problem::new(cause, "leave out sites that are never full"));
            }
            let Json::Object(fields) = site else {
                self.note(
                    key,
                    Problem::new(
                        "it is not an object, and is passed over",
                        "give it rates, or remove it",
                    ),
                );
                continue;
            };
            let fields: Vec<_> = fields.iter().map(|(name, value)| (plain(name), value)).collect();
            let index = self.add(key, &fields, parent);
            match self.field(key, &fields, "children") {
                Some(Json::Object(children)) => self.add_all(children, Some(index), depth + 1)?,
                None | Some(Json::Nothing) => {}
                Some(_) => {
                    let cure = "write an object from each child's name to its rates";
                    self.refuse(key, Problem::new("`children` is not an object", cure));
                }
            }
        }
        Ok(())
    }

    fn field<'j>(
        &mut self,
        key: &str,
        fields: &[(String, &'j Json)],
        name: &str,
    ) -> Option<&'j Json> {
        let wanted = plain(name);
        let mut found = fields.iter().filter(|(name, _)| *name == wanted).map(|(_, value)| *value);
        let first = found.next();
        if found.next().is_some() {
            self.refuse(key, Problem::new(format!("it has `{name}` twice"), "remove one"));
        }
        first
    }

    fn rate(&mut self, key: &str, fields: &[(String, &Json)], name: &str) -> Rate {
        let rate = match self.field(key, fields, name) {
            None | Some(Json::Nothing) => Ok(Rate(0)),
            Some(Json::Text(text)) if text.is_empty() => Ok(Rate(0)),
            Some(Json::Text(text)) => number::rate(text, || (!text.contains(',')).then_some('.')),
            Some(Json::Number(number)) => number::rate(&number.to_string(), || Some('.')),
            Some(_) => Err(Problem::new("this is not a rate", "write Mbit/s, such as 500")),
        };
        let is_low =
            |rate: Rate| !name.ends_with("Min") && (1..Roster::RATES.start().0).contains(&rate.0);
        let rate = rate.and_then(|it| {
            if is_low(it) { Err(number::out_of_range(&it.to_string())) } else { Ok(it) }
        });
        rate.unwrap_or_else(|problem| {
            self.refuse(key, Problem { cause: format!("`{name}`: {}", problem.cause), ..problem });
            Rate(0)
        })
    }

    fn add(&mut self, key: &str, fields: &[(String, &Json)], parent: Option<usize>) -> usize {
        let plans = ["download", "upload"].map(|way| {
            let [min, max] =
                ["Min", ""].map(|end| self.rate(key, fields, &format!("{way}BandwidthMbps{end}")));
            let mut plan = Plan::new(min, max);
            // Without a maximum of its own, its minimum is held to its parent's later.
            plan.min = if max.0 == 0 { min } else { plan.min };
            plan
        });
        let [name, id, is_virtual, kind] =
            ["name", "id", "virtual", "type"].map(|name| match self.field(key, fields, name) {
                Some(Json::Text(text)) if !text.is_empty() => Some(printable(text, MAX_NAME_CHARS)),
                _ => None,
            });
        let is_among = |text: Option<Box<str>>, words: &[&str]| {
            text.is_some_and(|it| words.contains(&&*it.to_lowercase()))
        };
        let is_virtual =
            is_among(is_virtual, &["true", "1", "yes"]) || is_among(kind, &["virtual"]);

        let (Network { sites, ids, names, loose_names }, own) =
            (&mut self.network, printable(key, MAX_NAME_CHARS));
        // An integration may give two sites one `name`, and tell them apart by their keys.
        let name = name.filter(|name| !names.contains_key(name)).unwrap_or_else(|| own.clone());
        let (id, index) = (id.unwrap_or_else(|| own.clone()), sites.len());
        let is_taken = names.contains_key(&own) || ids.insert(id.clone(), index).is_some();
        for name in [own, name.clone()] {
            let loose = loose_names.entry(name.to_lowercase()).or_insert(Some(index));
            *loose = loose.filter(|&first| first == index);
            names.insert(name, index);
        }
        sites.push(Site { id, name, parent, plans, is_virtual });
        if is_taken {
            let cause =
                "another site has its name or its ID, so a circuit's parent could be either";
            self.refuse(key, Problem::new(cause, "give each site its own"));
        }
        index
    }
}
