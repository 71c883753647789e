//! Between the TOML parser and the rest: its errors as faults, its values as a tree.

use serde_json::{Map, Number, Value};
use toml::de::{DeTable, DeValue};

use super::Fault;

/// A syntax error at `offset` in `text`, with a fix guessed from the line it is on.
pub(super) fn fault(error: &toml::de::Error, text: &str, offset: usize) -> Fault {
    let (before, after) = text.split_at(text.floor_char_boundary(offset));
    let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
    let line = text[line_start..before.len() + after.find('\n').unwrap_or(after.len())]
        .trim_matches([' ', '\t']);
    let message = error.message();
    let fix = if message.contains("duplicate key") && line.starts_with('[') {
        "write each table once; [[group]] and [[group.member]] repeat, and take double brackets"
    } else if message.contains("duplicate key") {
        "keep one of the two; each new member needs its own [[group.member]] line"
    } else if line.contains(['“', '”', '„', '‘', '’']) {
        r#"replace the typographic quotes with plain ones (")"#
    } else if line.contains(|c: char| !c.is_ascii() && c.is_whitespace() || c == '\u{200b}') {
        "retype the line: it has a no-break space or another invisible character"
    } else if line.starts_with([';', '/']) {
        "start a comment with #"
    } else if line.starts_with('[') {
        "write a header alone on its line, such as [listen], [[group]] or [[group.member]]"
    } else if message.contains("escape") || message.contains("unicode") {
        "double each backslash, or put the text in single quotes"
    } else {
        r#"write one `key = value` a line, close every quote and bracket, and put text and addresses in quotes, as in video = "127.0.0.1:5004""#
    };
    let column = before[line_start..].chars().count() + 1;
    Fault::new(
        "",
        format!("not valid TOML at column {column}: {message}"),
        fix,
    )
}

/// The keys of `table`, other than `subtables`, as `tree` reads them.
pub(super) fn to_tree(table: &DeTable<'_>, subtables: &[&str]) -> Map<String, Value> {
    table
        .iter()
        .filter(|(key, _)| !subtables.contains(&key.get_ref().as_ref()))
        .map(|(key, value)| (key.get_ref().to_string(), to_value(value.get_ref())))
        .collect()
}

fn to_value(value: &DeValue<'_>) -> Value {
    // No key takes a number that JSON cannot hold, so it only has to be refused.
    let float = |text: &str| {
        text.parse()
            .ok()
            .and_then(Number::from_f64)
            .map_or_else(|| f64::MAX.into(), Value::Number)
    };
    match value {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
            .map_or_else(|_| float(number.as_str()), Value::from),
        DeValue::Float(number) => float(number.as_str()),
        DeValue::Boolean(value) => (*value).into(),
        DeValue::Datetime(time) => time.to_string().into(),
        DeValue::Array(items) => items.iter().map(|item| to_value(item.get_ref())).collect(),
        DeValue::Table(table) => to_tree(table, &[]).into(),
    }
}
