//! The keys of a group or a member, from `key=value` arguments and a JSON file.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value};
use ureq::http::StatusCode;

use super::failure::{Failure, in_file};
use crate::cli::http::{ApiError, Client};
use crate::config::{Fault, encoding};

/// Above the API's largest body, even in UTF-16.
const MAX_FILE_BYTES: u64 = 32 << 20;

pub(super) type Keys = Map<String, Value>;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(super) struct Args {
    /// Keys as in the config file. `KEY=` restores the default, and `KEY=@FILE` reads the value
    #[arg(value_name = "KEY=VALUE")]
    keys: Vec<String>,
    /// Take keys from a JSON object; - is standard input
    #[arg(long, short, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Give the keys that are not named their defaults, instead of keeping them
    #[arg(long)]
    replace: bool,
}

impl Args {
    /// The keys that are named; `null` for those that go back to their defaults.
    pub fn named(&self) -> Result<Keys, Fault> {
        let mut keys = match &self.file {
            Some(path) => serde_json::from_str(&read(path)?).map_err(|error| {
                // The message for a wrong type quotes the value, which may be a key.
                let cause = match error.is_data() {
                    true => "is not a JSON object".into(),
                    false => error.to_string(),
                };
                in_file(path, Fault::new("", cause, r#"write {"key": value, ...}"#))
            })?,
            None => Keys::new(),
        };
        for argument in &self.keys {
            let (key, value) = assignment(argument)?;
            keys.insert(key.to_owned(), value);
        }
        Ok(keys)
    }

    /// The keys to keep: those of the definition at `path`, if there is one.
    pub fn kept(&self, api: &Client, path: &[&str]) -> Result<Keys, Failure> {
        if self.replace {
            return Ok(Keys::new());
        }
        match api.get(path) {
            Err(ApiError::Refused {
                status: StatusCode::NOT_FOUND,
                ..
            }) => Ok(Keys::new()),
            reply => Ok(reply?),
        }
    }
}

/// The body that puts `named` over `kept`.
pub(super) fn merged(mut kept: Keys, named: Keys) -> Value {
    kept.extend(named);
    kept.retain(|_, value| !value.is_null());
    kept.into()
}

/// An object of the entries that have a value.
pub(super) fn present<const N: usize>(entries: [(&str, Value); N]) -> Keys {
    let entries = entries.into_iter().filter(|(_, value)| !value.is_null());
    entries.map(|(key, value)| (key.into(), value)).collect()
}

/// The text of a file, or of standard input for `-`.
pub(super) fn read(path: &Path) -> Result<String, Fault> {
    let stdin = (path == Path::new("-")).then_some(Path::new("/dev/stdin"));
    encoding::read(stdin.unwrap_or(path), MAX_FILE_BYTES).map_err(|(_, fault)| in_file(path, fault))
}

pub(crate) fn assignment(argument: &str) -> Result<(&str, Value), Fault> {
    let Some((key, text)) = argument.split_once('=').filter(|(key, _)| !key.is_empty()) else {
        let fix = "write it as in priority=5, with no spaces";
        return Err(Fault::new(argument, "is not KEY=VALUE", fix));
    };
    let value = match text.strip_prefix('@') {
        Some(path) => value(read(Path::new(path))?.trim()),
        None if text.is_empty() => Value::Null,
        // A node may have a number for its name.
        None if matches!(key, "node" | "home") => text.trim_matches('"').into(),
        None => value(text),
    };
    Ok((key, value))
}

/// Whatever is not JSON is text, so that addresses and names need no quotes.
fn value(text: &str) -> Value {
    let hexadecimal = || u32::from_str_radix(text.strip_prefix("0x")?, 16).ok();
    let json = serde_json::from_str(text).ok();
    (json.or_else(|| hexadecimal().map(Value::from))).unwrap_or_else(|| text.into())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn values_take_the_type_that_they_look_like() {
        for (argument, expected) in [
            ("k=5", json!(5)),
            ("k=0x1234", json!(4660)),
            ("k=true", json!(true)),
            ("k=127.0.0.1", json!("127.0.0.1")),
            ("k=[::1]:6000", json!("[::1]:6000")),
            ("k=YQ==", json!("YQ==")),
            (r#"k="5""#, json!("5")),
            ("k=", Value::Null),
        ] {
            assert_eq!(assignment(argument), Ok(("k", expected)));
        }
        assert!(assignment("k").is_err() && assignment("=5").is_err());
    }
}
