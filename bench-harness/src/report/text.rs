//! Figures and names as every form of the report writes them.

use super::{Measurement, Report};

/// Three significant digits, or the whole number with its thousands grouped.
pub(super) fn number(value: f64) -> String {
    match value.abs() {
        0.0 => "0".to_owned(),
        ..0.9995 => format!("{value:.3}"),
        ..9.995 => format!("{value:.2}"),
        ..99.95 => format!("{value:.1}"),
        _ if !value.is_finite() => value.to_string(),
        size if value < 0.0 => format!("-{}", count(size.round() as u64)),
        size => count(size.round() as u64),
    }
}

pub(super) fn count(value: u64) -> String {
    match value {
        ..1000 => value.to_string(),
        _ => format!("{},{:03}", count(value / 1000), value % 1000),
    }
}

/// `text` without control characters, which would steer a terminal or make an SVG ill-formed.
pub(super) fn printable(text: &str) -> String {
    text.replace(
        |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'),
        " ",
    )
}

/// The parts that are not empty, with commas between.
pub(super) fn list(parts: &[&str]) -> String {
    let given: Vec<_> = parts.iter().copied().filter(|p| !p.is_empty()).collect();
    given.join(", ")
}

/// The first occurrence of each item, in order.
pub(super) fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut seen = Vec::new();
    for item in items {
        if !seen.contains(&item) {
            seen.push(item);
        }
    }
    seen
}

impl Report {
    pub(super) fn provenance(&self) -> String {
        let host = &self.host;
        format!(
            "{}, {} cores, {}; mcrelay-bench {}, {}",
            host.cpu, host.cores, host.kernel, self.harness_version, self.date
        )
    }
}

impl Measurement {
    pub(super) fn is_ours(&self) -> bool {
        self.contender.starts_with("mcrelay")
    }

    /// What went wrong in delivery, such as "12 lost (0.100 %), 3 corrupt". Empty if nothing did.
    pub(crate) fn faults(&self) -> String {
        let delivery = &self.delivery;
        let share = 100.0 * delivery.lost as f64 / delivery.offered.max(1) as f64;
        let lost = match share {
            ..0.001 => "lost (under 0.001 %)".to_owned(),
            _ => format!("lost ({} %)", number(share)),
        };
        let kinds = [
            (delivery.lost, &*lost),
            (delivery.duplicated, "duplicated"),
            (delivery.reordered, "reordered"),
            (delivery.corrupt, "corrupt"),
            (delivery.leaked, "delivered without a grant"),
        ];
        let seen = kinds.iter().filter(|(replicas, _)| *replicas > 0);
        let seen = seen.map(|(replicas, kind)| format!("{} {kind}", count(*replicas)));
        seen.collect::<Vec<_>>().join(", ")
    }
}
