//! One line of the log, as text or as JSON. No content can end the line or pass for another field.

use std::fmt::{self, Write};
use std::time::SystemTime;

use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::{Event, Level};

use super::AUDIT;
use crate::config::LogFormat;

pub(super) struct Line {
    time: SystemTime,
    level: Level,
    target: &'static str,
    message: String,
    fields: Vec<(&'static str, Value)>,
}

impl Line {
    pub fn new(level: Level, target: &'static str, message: &str) -> Self {
        Self {
            time: SystemTime::now().max(SystemTime::UNIX_EPOCH),
            level,
            target,
            message: message.into(),
            fields: Vec::new(),
        }
    }

    pub fn of(event: &Event<'_>) -> Self {
        let mut line = Self::new(*event.metadata().level(), event.metadata().target(), "");
        event.record(&mut line);
        line
    }

    pub fn with(mut self, name: &'static str, count: u64) -> Self {
        self.fields.push((name, count.into()));
        self
    }

    pub fn write(&self, format: LogFormat, out: &mut String) {
        let time = humantime::format_rfc3339_micros(self.time);
        // Writing to a string cannot fail.
        let _ = match format {
            LogFormat::Text => self.write_text(time, out),
            LogFormat::Json => self.write_json(time, out),
        };
    }

    fn write_text(&self, time: impl fmt::Display, out: &mut String) -> fmt::Result {
        write!(out, "{time} {:>5} ", self.level)?;
        if self.target == AUDIT {
            write!(out, "{AUDIT}: ")?;
        }
        for character in self.message.chars() {
            match character {
                // Messages quote and escape users' text themselves.
                '"' | '\'' | '\\' => out.push(character),
                _ => out.extend(character.escape_debug()),
            }
        }
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\"=\\".contains(&byte);
        for (name, value) in &self.fields {
            match value.as_str() {
                Some(text) if !text.is_empty() && text.bytes().all(is_plain) => {
                    write!(out, " {name}={text}")?;
                }
                Some(text) => write!(out, " {name}={text:?}")?,
                None => write!(out, " {name}={value}")?,
            }
        }
        writeln!(out)
    }

    fn write_json(&self, time: impl fmt::Display, out: &mut String) -> fmt::Result {
        let (level, target, message) = (self.level, self.target, Value::from(&*self.message));
        write!(out, r#"{{"time":"{time}","level":"{level}","#)?;
        write!(out, r#""target":"{target}","message":{message}"#)?;
        for (name, value) in &self.fields {
            write!(out, r#","{name}":{value}"#)?;
        }
        writeln!(out, "}}")
    }
}

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.message = value.into(),
            name => self.fields.push((name, value.into())),
        }
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.fields.push((field.name(), value.into()));
    }
}
