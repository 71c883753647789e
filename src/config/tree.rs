//! Turns a table of the file or a JSON body into a struct, collecting every fault.
//!
//! Both formats pass through one tree and one deserializer, so they accept the same keys and
//! values and explain a refusal in the same words. The formats' own deserializers stop at the
//! first fault and flatten it into a string.

use std::fmt;

use serde::{
    Deserializer,
    de::{
        self, DeserializeOwned, DeserializeSeed, Expected, IntoDeserializer, Unexpected, Visitor,
    },
};
use serde_json::{Map, Value};

use super::{Fault, fault::MAX_FAULTS, suggest, value::quoted};

/// Reads a request body as the group or member that the path names `id`.
///
/// The body may repeat `id` or leave it out. An empty body has no keys.
pub fn from_json<T: DeserializeOwned>(id: &str, body: &[u8]) -> Result<T, Vec<Fault>> {
    let body = body
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(body)
        .trim_ascii();
    let mut table = match body {
        [] => Map::new(),
        _ => serde_json::from_slice(body).map_err(|error| {
            let cause = if error.is_data() {
                "the body is not a JSON object".into()
            } else {
                format!("the body is not JSON: {error}")
            };
            vec![Fault::new(
                "",
                cause,
                r#"send an object such as {"key": "value"}"#,
            )]
        })?,
    };
    let mut faults = Vec::new();
    if table
        .insert("id".into(), id.into())
        .is_some_and(|given| given != id && !given.is_null())
    {
        let cause = format!("differs from {} in the path", quoted(id));
        faults.push(Fault::new(
            "id",
            cause,
            "leave `id` out of the body, or make the two the same",
        ));
    }
    read(table, &[], &mut faults)
        .filter(|_| faults.is_empty())
        .ok_or(faults)
}

/// Reads the keys of a request that has no `id`.
pub(crate) fn from_keys<T: DeserializeOwned>(keys: Map<String, Value>) -> Result<T, Vec<Fault>> {
    let mut faults = Vec::new();
    let value = read(keys, &[], &mut faults);
    value.filter(|_| faults.is_empty()).ok_or(faults)
}

/// Reads `table` as a `T`, leaving out each key at fault so that the others are checked too.
/// Gives `None` if a required key is missing or at fault.
///
/// `subtables` are further keys of this table, which the caller has taken out.
pub(super) fn read<T: DeserializeOwned>(
    table: Map<String, Value>,
    subtables: &[&str],
    faults: &mut Vec<Fault>,
) -> Option<T> {
    let mut table = Value::Object(table);
    // Keys whose absence an earlier fault explains.
    let mut explained: Vec<String> = Vec::new();
    while faults.len() < MAX_FAULTS {
        let Refusal { key, why } = match T::deserialize(Tree(&table)) {
            Ok(value) => return Some(value),
            Err(refusal) => refusal,
        };
        match why {
            Why::Missing(key) if explained.iter().any(|other| other == key) => return None,
            Why::Missing(key) => faults.push(Fault::new(
                key,
                "this key is required",
                format!("add `{key}`"),
            )),
            Why::Unknown(known) => {
                explained.extend(suggest::closest(&key, known).map(str::to_owned));
                faults.push(suggest::unknown_key(&key, &[known, subtables].concat()));
            }
            Why::Value(fault) => faults.push(Fault {
                field: key.clone(),
                ..fault
            }),
        }
        table.as_object_mut()?.remove(&key)?;
        explained.push(key);
    }
    None
}

/// The keys of a struct that denies unknown ones, which it lists when it meets one.
pub(super) fn keys_of<T: DeserializeOwned>() -> &'static [&'static str] {
    match T::deserialize(Tree(&serde_json::json!({ "": 0 }))) {
        Err(Refusal {
            why: Why::Unknown(keys),
            ..
        }) => keys,
        _ => &[],
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{key}: {why:?}")]
struct Refusal {
    key: String,
    why: Why,
}

#[derive(Debug)]
enum Why {
    Missing(&'static str),
    Unknown(&'static [&'static str]),
    Value(Fault),
}

impl From<Why> for Refusal {
    fn from(why: Why) -> Self {
        Self {
            key: String::new(),
            why,
        }
    }
}

impl de::Error for Refusal {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Why::Value(Fault::new(
            "",
            cause.to_string(),
            "write a value that docs/configuration.md lists",
        ))
        .into()
    }

    fn invalid_type(found: Unexpected<'_>, wanted: &dyn Expected) -> Self {
        let wanted = wanted.to_string();
        let mut wanted = match wanted.as_str() {
            "a boolean" => "true or false",
            "a sequence" => "a list in square brackets",
            "a map" => "a table in braces",
            "f64" => "a number",
            "path string" => "a path in quotes",
            other => other,
        }
        .to_owned();
        if matches!(found, Unexpected::Str(_)) {
            wanted.push_str(", without quotes");
        }
        Self::invalid_value(found, &wanted.as_str())
    }

    fn invalid_value(found: Unexpected<'_>, wanted: &dyn Expected) -> Self {
        let found = match found {
            Unexpected::Str(text) => quoted(text),
            Unexpected::Bool(value) => value.to_string(),
            Unexpected::Unsigned(number) => number.to_string(),
            Unexpected::Signed(number) => number.to_string(),
            Unexpected::Float(number) => format!("{number:?}"),
            Unexpected::Seq => "a list".into(),
            Unexpected::Map => "a table".into(),
            Unexpected::Unit => "null".into(),
            other => other.to_string(),
        };
        Why::Value(Fault::wrong_value("", found, wanted)).into()
    }

    fn unknown_variant(found: &str, known: &'static [&'static str]) -> Self {
        let mut fault = Fault::wrong_value("", quoted(found), one_of(known));
        if let Some(meant) = suggest::closest(found, known) {
            fault.fix = format!("did you mean {meant:?}?");
        }
        Why::Value(fault).into()
    }

    fn unknown_field(_: &str, known: &'static [&'static str]) -> Self {
        Why::Unknown(known).into()
    }

    fn missing_field(key: &'static str) -> Self {
        Why::Missing(key).into()
    }
}

fn one_of(names: &[&str]) -> String {
    names
        .iter()
        .map(|name| quoted(name))
        .collect::<Vec<_>>()
        .join(" or ")
}

#[derive(Clone, Copy)]
struct Tree<'a>(&'a Value);

impl<'de> Deserializer<'de> for Tree<'de> {
    type Error = Refusal;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        match self.0 {
            Value::Null => visitor.visit_unit(),
            Value::Bool(value) => visitor.visit_bool(*value),
            Value::Number(number) => match (number.as_u64(), number.as_i64()) {
                (Some(number), _) => visitor.visit_u64(number),
                (_, Some(number)) => visitor.visit_i64(number),
                _ => visitor.visit_f64(number.as_f64().unwrap_or(f64::NAN)),
            },
            Value::String(text) => visitor.visit_borrowed_str(text),
            Value::Array(items) => {
                visitor.visit_seq(de::value::SeqDeserializer::new(items.iter().map(Tree)))
            }
            Value::Object(table) => visitor.visit_map(Entries {
                rest: table.iter(),
                current: ("", &Value::Null),
            }),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Refusal> {
        match self.0 {
            Value::Null => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Refusal> {
        match self.0 {
            Value::String(text) => visitor.visit_enum(text.as_str().into_deserializer()),
            _ => Err(Why::Value(Fault::new(
                "",
                "must be text",
                format!("write {}", one_of(variants)),
            ))
            .into()),
        }
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct newtype_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}

impl<'de> IntoDeserializer<'de, Refusal> for Tree<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// Walks a table, and marks each refusal with the key it arose under.
struct Entries<'a> {
    rest: serde_json::map::Iter<'a>,
    current: (&'a str, &'a Value),
}

impl Entries<'_> {
    fn mark(&self, refusal: Refusal) -> Refusal {
        Refusal {
            key: self.current.0.to_owned(),
            ..refusal
        }
    }
}

impl<'de> de::MapAccess<'de> for Entries<'de> {
    type Error = Refusal;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Refusal> {
        let Some((key, value)) = self.rest.next() else {
            return Ok(None);
        };
        self.current = (key, value);
        seed.deserialize(key.as_str().into_deserializer())
            .map(Some)
            .map_err(|refusal| self.mark(refusal))
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Refusal> {
        seed.deserialize(Tree(self.current.1))
            .map_err(|refusal| self.mark(refusal))
    }
}
