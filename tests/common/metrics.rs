//! One reading of `/metrics`.

use std::collections::BTreeMap;

/// The samples, by name and labels as printed.
#[derive(Debug)]
pub struct Metrics(BTreeMap<String, f64>);

impl Metrics {
    pub fn parse(text: &str) -> Self {
        let samples = text.lines().filter(|line| !line.starts_with('#'));
        let samples = samples.filter_map(|line| line.rsplit_once(' '));
        let parsed = samples.map(|(series, value)| (series.into(), value.parse().expect(series)));
        Self(parsed.collect())
    }

    /// One sample. A series that is missing is a failure, never a zero.
    #[track_caller]
    pub fn get(&self, series: &str) -> u64 {
        *self.0.get(series).expect(series) as u64
    }

    /// The samples of a labelled metric.
    pub fn each(&self, name: &str) -> Vec<u64> {
        let prefix = format!("{name}{{");
        let samples = self.0.iter().filter(|(key, _)| key.starts_with(&prefix));
        samples.map(|(_, &value)| value as u64).collect()
    }

    /// A metric over all its labels, if it has any.
    #[track_caller]
    pub fn total(&self, name: &str) -> u64 {
        let samples = self.each(name).into_iter();
        let sum = samples.reduce(|sum, sample| sum + sample);
        sum.unwrap_or_else(|| self.get(name))
    }

    pub fn received(&self) -> u64 {
        self.get("mcrelay_packets_received_total")
    }

    pub fn relayed(&self) -> u64 {
        self.get("mcrelay_packets_relayed_total")
    }

    pub fn feedback(&self) -> u64 {
        self.get("mcrelay_feedback_packets_total")
    }

    pub fn sent(&self) -> u64 {
        self.get("mcrelay_packets_sent_total")
    }

    #[track_caller]
    pub fn dropped(&self, reason: &str) -> u64 {
        self.get(&format!(
            "mcrelay_packets_dropped_total{{reason=\"{reason}\"}}"
        ))
    }

    /// Drops for all reasons together.
    pub fn all_dropped(&self) -> u64 {
        self.each("mcrelay_packets_dropped_total").iter().sum()
    }
}
