//! Feeds a parsed document to serde.
//!
//! `toml`'s own deserialiser flattens errors to text and consumes the document. This one keeps both,
//! and lets tables and choices be spelt loosely.

use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{self, DeserializeSeed, Error as _, Unexpected, Visitor};
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

use crate::mismatch::Mismatch;
use crate::spelling::alike;

type Names = &'static [&'static str];
type Entry<'a> = (&'a Spanned<DeString<'a>>, &'a Spanned<DeValue<'a>>);

pub(crate) struct Value<'a>(pub(crate) &'a DeValue<'a>);

/// The right spelling of `name`, if it is one of `names`.
fn respell(name: &str, names: Names) -> &str {
    let exact = names.iter().find(|known| **known == name);
    exact.or_else(|| names.iter().find(|known| alike(known, name))).map_or(name, |known| known)
}

fn too_large() -> Mismatch {
    Mismatch::told("this number is too large", "use a smaller one")
}

impl<'de> de::Deserializer<'de> for Value<'_> {
    type Error = Mismatch;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.0 {
            DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => Err(
                Mismatch::told("this value is not UTF-8 or UTF-16 text", "save the file as UTF-8"),
            ),
            DeValue::String(text) => visitor.visit_str(text),
            DeValue::Integer(number) => {
                let (digits, radix) = (number.as_str(), number.radix());
                match i64::from_str_radix(digits, radix) {
                    Ok(number) => visitor.visit_i64(number),
                    Err(_) => {
                        visitor.visit_u64(u64::from_str_radix(digits, radix).or(Err(too_large()))?)
                    }
                }
            }
            DeValue::Float(number) => match number.as_str().parse::<f64>() {
                Ok(value) if value.is_finite() => visitor.visit_f64(value),
                _ => Err(Mismatch::told("this number is not finite", "use an ordinary number")),
            },
            DeValue::Boolean(value) => visitor.visit_bool(*value),
            DeValue::Datetime(_) => {
                Err(Mismatch::invalid_type(Unexpected::Other("a date or a time of day"), &visitor))
            }
            DeValue::Array(items) => {
                let mut rest = Items(items.iter());
                let value = visitor.visit_seq(&mut rest)?;
                match rest.0.len() {
                    0 => Ok(value),
                    extra => Err(Mismatch::invalid_length(
                        items.len(),
                        &format!("a list of {}", items.len() - extra).as_str(),
                    )),
                }
            }
            DeValue::Table(table) => visitor.visit_map(Entries::new(table, &[])),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        match self.0 {
            DeValue::Table(table) => {
                let mut entries = Entries::new(table, fields);
                // Serde refuses a key's second spelling after the key and before its value.
                visitor.visit_map(&mut entries).map_err(|mismatch| match entries.rest.last() {
                    Some((key, _)) => mismatch.at(key.span().start),
                    None => mismatch,
                })
            }
            // Serde would fill the fields from the list, in order.
            DeValue::Array(_) => Err(Mismatch::invalid_type(Unexpected::Seq, &visitor)),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        match self.0 {
            DeValue::String(text) => {
                visitor.visit_enum(StrDeserializer::new(respell(text, variants)))
            }
            DeValue::Table(table) if table.len() == 1 => {
                visitor.visit_enum(MapAccessDeserializer::new(Entries::new(table, variants)))
            }
            other => Err(Mismatch::invalid_type(
                Unexpected::Other(&format!("of the type {}", other.type_str())),
                &format!("one of \"{}\"", variants.join("\", \"")).as_str(),
            )),
        }
    }

    serde::forward_to_deserialize_any! {
        bool u8 u16 u32 u64 u128 i8 i16 i32 i64 i128 f32 f64 char str string bytes byte_buf
        seq map unit unit_struct tuple tuple_struct identifier ignored_any
    }
}

fn located<'de, S: DeserializeSeed<'de>>(
    seed: S,
    value: &Spanned<DeValue<'_>>,
) -> Result<S::Value, Mismatch> {
    seed.deserialize(Value(value.get_ref())).map_err(|mismatch| mismatch.at(value.span().start))
}

struct Items<'a>(std::slice::Iter<'a, Spanned<DeValue<'a>>>);

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Mismatch;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Mismatch> {
        self.0.next().map(|item| located(seed, item)).transpose()
    }
}

struct Entries<'a> {
    /// Last first, so that the earliest fault in the file is the one reported.
    rest: Vec<Entry<'a>>,
    fields: Names,
}

impl<'a> Entries<'a> {
    fn new(table: &'a DeTable<'a>, fields: Names) -> Self {
        let mut rest: Vec<_> = table.iter().collect();
        rest.sort_by_key(|(key, _)| std::cmp::Reverse(key.span().start));
        Self { rest, fields }
    }
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Mismatch;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Mismatch> {
        let Some((key, value)) = self.rest.last() else { return Ok(None) };
        let name: &str = key.get_ref();
        let name = if value.get_ref().is_table() { respell(name, self.fields) } else { name };
        let field = seed.deserialize(StrDeserializer::<Mismatch>::new(name));
        field.map(Some).map_err(|mismatch| mismatch.at(key.span().start))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Mismatch> {
        let (key, value) = self.rest.pop().ok_or_else(|| Mismatch::custom("a value has no key"))?;
        located(seed, value).map_err(|mismatch| mismatch.of_key(key.get_ref()))
    }
}
