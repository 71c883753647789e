//! Merges the repeats of a measurement.

use crate::report::{Delivery, Figure, Measurement, Percentiles, Spread};

fn spread(values: impl Iterator<Item = f64>) -> Option<Spread> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    Some(Spread {
        min: *values.first()?,
        max: *values.last()?,
        median: values[values.len() / 2].midpoint(values[(values.len() - 1) / 2]),
    })
}

/// Each figure is the median of the repeats. Counts of replicas are summed, so no fault is hidden.
pub(crate) fn summarise(repeats: &[Measurement]) -> Option<Measurement> {
    let first = repeats.first()?;
    let median = |of: &dyn Fn(&Measurement) -> Option<f64>| {
        spread(repeats.iter().filter_map(of)).map(|spread| spread.median)
    };
    let sum = |of: fn(Delivery) -> u64| repeats.iter().map(|m| of(m.delivery)).sum();
    let latency = |of: fn(&Measurement) -> Option<Percentiles>| {
        let at = |pick: fn(Percentiles) -> f64| median(&|m| of(m).map(pick));
        Some(Percentiles {
            p50: at(|p| p.p50)?,
            p90: at(|p| p.p90)?,
            p99: at(|p| p.p99)?,
            p99_9: at(|p| p.p99_9)?,
            max: at(|p| p.max)?,
        })
    };
    let limits: Vec<_> = repeats.iter().flat_map(|m| &m.harness_limited).collect();
    let cpu = repeats.iter().filter_map(|m| m.cpu_ns_per_replica);
    Some(Measurement {
        repeats: repeats.len() as u32,
        delivery: Delivery {
            offered: sum(|d| d.offered),
            delivered: sum(|d| d.delivered),
            lost: sum(|d| d.lost),
            duplicated: sum(|d| d.duplicated),
            reordered: sum(|d| d.reordered),
            corrupt: sum(|d| d.corrupt),
            leaked: sum(|d| d.leaked),
        },
        cpu_ns_per_replica: spread(cpu.map(|cpu| cpu.median)),
        worker_cpu_ns_per_replica: median(&|m| m.worker_cpu_ns_per_replica),
        packets_per_second: median(&|m| m.packets_per_second),
        gbit_per_second: median(&|m| m.gbit_per_second),
        packet_latency_us: latency(|m| m.packet_latency_us),
        frame_latency_us: latency(|m| m.frame_latency_us),
        rss_bytes: median(&|m| Some(m.rss_bytes? as f64)).map(|bytes| bytes as u64),
        loss_free_packets_per_second: median(&|m| m.loss_free_packets_per_second),
        harness_limited: limits.first().map(|reason| match repeats.len() {
            1 => reason.to_string(),
            all => format!("in {} of {all} repeats, such as: {reason}", limits.len()),
        }),
        extras: (first.extras.iter())
            .filter_map(|extra| {
                let value = median(&|m| m.extra(&extra.name))?;
                Some(Figure {
                    value,
                    ..extra.clone()
                })
            })
            .collect(),
        ..first.clone()
    })
}

impl Measurement {
    pub(crate) fn extra(&self, name: &str) -> Option<f64> {
        let extra = self.extras.iter().find(|extra| extra.name == name)?;
        Some(extra.value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_medians_and_faults_add_up() {
        let repeats = [(9.0, 0), (1.0, 4), (2.0, 0)].map(|(ns, lost)| Measurement {
            cpu_ns_per_replica: spread([ns].into_iter()),
            delivery: Delivery {
                lost,
                ..Delivery::default()
            },
            ..Measurement::default()
        });
        let summary = summarise(&repeats).unwrap();
        let cpu = summary.cpu_ns_per_replica.unwrap();
        assert_eq!([cpu.min, cpu.median, cpu.max], [1.0, 2.0, 9.0]);
        assert_eq!((summary.repeats, summary.delivery.lost), (3, 4));
    }
}
