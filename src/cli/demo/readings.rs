//! What the relay says about itself, read through its API as any operator would.

use std::time::Duration;

use serde::Deserialize;

use super::DemoError;

/// The part of `GET /v1/status` that the demo shows.
#[derive(Deserialize)]
pub(super) struct Status {
    pub engine: String,
    pub engine_reason: String,
    pub segmentation: bool,
    pub workers: usize,
}

/// The part of `GET /metrics` that the demo shows.
pub(crate) struct Counters {
    pub received: u64,
    pub relayed: u64,
    pub not_granted: u64,
    pub sent: u64,
    pub sends: u64,
    pub segmented_sends: u64,
    pub residence: Residence,
}

/// The histogram of the time that packets spent in the relay.
pub(crate) struct Residence {
    total_seconds: f64,
    count: f64,
    /// Upper bounds in seconds, rising, each with the count at or below it.
    buckets: Vec<(f64, f64)>,
}

impl Counters {
    pub fn parse(metrics: &str) -> Result<Self, DemoError> {
        let samples = || {
            metrics.lines().filter_map(|line| {
                let (series, value) = line.strip_prefix("mcrelay_")?.rsplit_once(' ')?;
                Some((series, value.parse::<f64>().ok()?))
            })
        };
        let sample = |name: &'static str| {
            let value = samples().find_map(|(series, value)| (series == name).then_some(value));
            value.ok_or(DemoError::MissingMetric(name))
        };
        let count = |name| sample(name).map(|value| value as u64);
        let buckets = samples().filter_map(|(series, count)| {
            let bound = series.strip_prefix("residence_seconds_bucket{le=\"")?;
            Some((bound.strip_suffix("\"}")?.parse().ok()?, count))
        });
        Ok(Self {
            received: count("packets_received_total")?,
            relayed: count("packets_relayed_total")?,
            not_granted: count("packets_dropped_total{reason=\"not_granted\"}")?,
            sent: count("packets_sent_total")?,
            sends: count("sends_total")?,
            segmented_sends: count("segmented_sends_total")?,
            residence: Residence {
                total_seconds: sample("residence_seconds_sum")?,
                count: sample("residence_seconds_count")?,
                buckets: buckets.collect(),
            },
        })
    }
}

impl Residence {
    pub fn mean(&self) -> Option<Duration> {
        Duration::try_from_secs_f64(self.total_seconds / self.count).ok()
    }

    /// The lowest bound that holds for `share` of the packets, if any bucket but the last does.
    pub fn bound(&self, share: f64) -> Option<Duration> {
        let mut buckets = self.buckets.iter();
        let &(bound, _) = buckets.find(|&&(_, count)| count >= share * self.count)?;
        Duration::try_from_secs_f64(bound).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_bounded_by_the_first_bucket_that_holds_it() {
        let residence = Residence {
            total_seconds: 25.0,
            count: 100.0,
            buckets: vec![(0.125, 49.0), (0.25, 98.0), (f64::INFINITY, 100.0)],
        };
        assert_eq!(residence.mean(), Some(Duration::from_millis(250)));
        assert_eq!(residence.bound(0.49), Some(Duration::from_millis(125)));
        assert_eq!(residence.bound(0.5), Some(Duration::from_millis(250)));
        assert_eq!(residence.bound(0.99), None);
    }

    #[test]
    fn a_missing_metric_is_an_error_not_a_zero() {
        let error = Counters::parse("mcrelay_packets_received_total 3\n").err();
        assert!(matches!(
            error,
            Some(DemoError::MissingMetric("packets_relayed_total"))
        ));
    }
}
