use serde_json::Value;
use tracing::{info, warn};

use super::*;
use crate::config::LogFormat;

const HOSTILE: &str = "a\" by=operator\n\u{1b}[2J\u{2028}";

/// A log that has been given the lines of `events`, and has written none.
fn logged(format: LogFormat, level: LogLevel, events: impl FnOnce()) -> &'static Log {
    let log: &Log = Box::leak(Box::default());
    log.state().settings = LogSettings { format, level };
    tracing::subscriber::with_default(tracing_subscriber::registry().with(log), events);
    log
}

fn written(log: &Log) -> String {
    let mut out = Vec::new();
    log.write_next(&mut out);
    String::from_utf8(out).unwrap()
}

#[test]
fn users_text_stays_inside_its_field() {
    let events = || warn!(member = HOSTILE, group = "g", count = 3, "saw {HOSTILE}");
    let text = written(logged(LogFormat::Text, LogLevel::Info, events));
    let escaped = r"by=operator\n\u{1b}[2J\u{2028}";
    let expected = format!(r#"Z  WARN saw a" {escaped} member="a\" {escaped}" group=g count=3"#);
    assert!(text.ends_with(&(expected + "\n")), "{text}");

    let text = written(logged(LogFormat::Json, LogLevel::Info, events));
    assert_eq!(text.lines().count(), 1);
    let line: Value = serde_json::from_str(&text).unwrap();
    assert_eq!(
        (&line["member"], &line["count"]),
        (&HOSTILE.into(), &3.into())
    );
}

#[test]
fn a_flood_is_counted_and_holds_back_no_other_line() {
    let log = logged(LogFormat::Text, LogLevel::Warn, || {
        for round in 0..500 {
            warn!(round, "flood");
            info!(target: AUDIT, "granted");
            info!("below the level");
        }
        warn!("another place");
    });
    let mut text = written(log);
    while !text.contains("round=499") {
        text += &written(log);
    }
    let flood: Vec<_> = text.lines().filter(|it| it.contains("flood")).collect();
    let counts = flood.iter().filter_map(|it| it.split_once("suppressed="));
    let suppressed: usize = counts.map(|it| it.1.parse::<usize>().unwrap()).sum();
    assert!((limit::BURST as usize..200).contains(&flood.len()));
    assert_eq!(flood.len() + suppressed, 500);
    assert_eq!(text.matches("audit: granted").count(), 500);
    assert!(text.contains("another place") && !text.contains("below"));
}

#[test]
fn lines_that_nobody_takes_are_dropped_and_counted() {
    let large = "x".repeat(MAX_QUEUED_BYTES / 4);
    let log = logged(LogFormat::Text, LogLevel::Info, || {
        (0..10).for_each(|_| info!(target: AUDIT, large));
    });
    assert_eq!(log.state().losses.dropped, 6);
    assert_eq!(written(log).lines().count(), 4);
    assert!(log.state().queue.ends_with(" dropped=6\n"));
    let mut full: &mut [u8] = &mut [];
    log.write_next(&mut full);
    assert_eq!(log.state().losses.dropped, 7);
}
