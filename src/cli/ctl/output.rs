//! Everything that is printed: tables, JSON and remarks, all made safe for a terminal.

use std::fmt::Write as _;
use std::io::{self, Write};

use comfy_table::{Table, presets};
use serde_json::Value;

use super::Failure;

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub json: bool,
}

impl Output {
    /// One object, as a row for each key.
    pub fn record(self, reply: &Value) -> Result<(), Failure> {
        self.either(reply, || record(reply))
    }

    /// The arrays under the keys `lists`, as one table.
    pub fn list(self, reply: &Value, lists: &[&str], columns: &[&str]) -> Result<(), Failure> {
        let rows = lists.iter().flat_map(|list| items(&reply[list]));
        self.either(reply, || table(rows, columns))
    }

    /// The reply as JSON, or what `for_people` makes of it.
    pub fn either(self, reply: &Value, for_people: impl FnOnce() -> String) -> Result<(), Failure> {
        match self.json {
            true => self.document(reply),
            false => self.text(&for_people()),
        }
    }

    pub fn document(self, document: &Value) -> Result<(), Failure> {
        self.text(&format!("{document:#}"))
    }

    /// Confirms a change whose reply has no body, and so no JSON.
    pub fn done(self, what: &str) -> Result<(), Failure> {
        match self.json {
            true => Ok(()),
            false => self.text(what),
        }
    }

    pub fn text(self, text: &str) -> Result<(), Failure> {
        let lines: String = text.lines().map(|line| safe(line) + "\n").collect();
        (io::stdout().write_all(lines.as_bytes())).map_err(Failure::Output)
    }
}

/// Writes a line to standard error.
pub(super) fn remark(line: &str) {
    // There is nowhere left to report a failure.
    let _ = writeln!(io::stderr(), "{}", safe(line));
}

/// Spells out what would command a terminal, reorder a line or hide in it. The escapes are JSON's,
/// so a JSON text keeps its meaning.
fn safe(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if deceives(character) {
            write!(shown, "\\u{:04x}", u32::from(character)).expect("a String grows");
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Whether a terminal would act on it, or not show it.
pub(super) fn deceives(character: char) -> bool {
    let invisible = matches!(
        character,
        '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}'
            | '\u{2060}'..='\u{2069}' | '\u{feff}'
    );
    invisible || character.is_control()
}

/// The elements of an array; none if it is anything else.
pub(super) fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// A value on one line.
pub(super) fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => safe(text),
        Value::Array(list) if list.is_empty() => "-".into(),
        Value::Array(list) => list.iter().map(cell).collect::<Vec<_>>().join(", "),
        other => safe(&other.to_string()),
    }
}

/// A table with those of `columns` that some row has, or all of them if there is no row.
pub(super) fn table<'a>(rows: impl IntoIterator<Item = &'a Value>, columns: &[&str]) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let used = |key: &&str| rows.is_empty() || rows.iter().any(|row| !under(row, key).is_null());
    let columns: Vec<_> = columns.iter().copied().filter(used).collect();
    let header = columns.iter().map(|key| key.to_uppercase()).collect();
    let cells = |row: &&Value| columns.iter().map(|key| cell(under(row, key))).collect();
    aligned([header].into_iter().chain(rows.iter().map(cells)))
}

/// A further table, to go below other text. An empty list has none.
pub(super) fn titled_table(title: &str, list: &Value, columns: &[&str]) -> String {
    match items(list) {
        [] => String::new(),
        rows => format!("\n\n{title}:\n{}", table(rows, columns)),
    }
}

/// The value of a key, which may be `outer.inner`.
fn under<'a>(row: &'a Value, key: &str) -> &'a Value {
    key.split('.').fold(row, |value, key| &value[key])
}

pub(super) fn record(object: &Value) -> String {
    let mut pairs = pairs(object);
    pairs.sort_by_key(|(key, _)| key != "id");
    aligned(pairs.into_iter().map(|(key, value)| vec![key, cell(value)]))
}

/// The keys of an object, those of nested objects as `outer.inner`, with their values.
pub(super) fn pairs(object: &Value) -> Vec<(String, &Value)> {
    let mut found = Vec::new();
    for (key, value) in object.as_object().into_iter().flatten() {
        let key = safe(key);
        if value.is_object() {
            let inner = pairs(value).into_iter();
            found.extend(inner.map(|(inner, value)| (format!("{key}.{inner}"), value)));
        } else {
            found.push((key, value));
        }
    }
    found
}

fn aligned(rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const HOSTILE: &str = "é\u{1b}[2J\u{9b}\n\u{202e}";

    #[test]
    fn text_cannot_command_the_terminal_or_break_a_row() {
        let shown = table([&json!({"id": HOSTILE})], &["id"]);
        assert_eq!(shown, "ID\né\\u001b[2J\\u009b\\u000a\\u202e");
    }

    #[test]
    fn json_keeps_its_meaning_when_made_safe() {
        let shown = safe(&json!(HOSTILE).to_string());
        assert_eq!(serde_json::from_str::<String>(&shown).unwrap(), HOSTILE);
    }

    #[test]
    fn columns_line_up_and_unused_ones_are_left_out() {
        let rows = [json!({"id": "消防", "n": 1}), json!({"id": "a"})];
        let shown = table(&rows, &["id", "audio", "n"]);
        assert_eq!(shown, "ID    N\n消防  1\na     -");
    }

    #[test]
    fn a_record_starts_with_its_id_and_unfolds_objects() {
        let shown = record(&json!({"a": {"b": [1, 2]}, "id": "x"}));
        assert_eq!(shown, "id   x\na.b  1, 2");
    }
}
