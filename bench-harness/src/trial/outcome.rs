//! What one load came to, and the figures that follow from it.

use std::time::Duration;

use crate::report::{Delivery, Figure, Measurement, Spread};
use crate::traffic::{Received, Sent};
use crate::usage::Usage;

/// A generator whose p99 is later than this spoils the latencies.
const PUNCTUAL: Duration = Duration::from_millis(1);
const SATURATED_CORE: f64 = 0.9;

/// The name of the figure for the rate that was reached.
pub(crate) const GRANT_CHANGES: &str = "Grant changes";

pub(crate) struct Outcome {
    pub duration: Duration,
    pub sent: Sent,
    /// The replicas offered to the witnesses.
    pub witnessed: u64,
    pub received: Received,
    pub counted: Tallied,
    /// The relay's, before and after.
    pub usage: Option<(Usage, Usage)>,
    pub changes: Option<Changes>,
}

/// The replicas for receivers that are no witnesses. The rig's counter is read in bytes, since a
/// segmented send may reach it as one packet.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tallied {
    pub offered: u64,
    pub offered_bytes: u64,
    pub bytes: u64,
}

impl Tallied {
    /// Rounded up, so that one stray byte shows.
    fn replicas_in(self, bytes: u64) -> u64 {
        let scaled = u128::from(bytes) * u128::from(self.offered);
        scaled.div_ceil(self.offered_bytes.max(1).into()) as u64
    }

    fn lost(self) -> u64 {
        self.replicas_in(self.offered_bytes.saturating_sub(self.bytes))
    }

    fn surplus(self) -> u64 {
        self.replicas_in(self.bytes.saturating_sub(self.offered_bytes))
    }
}

/// Grant changes a second.
#[derive(Clone, Copy)]
pub(crate) struct Changes {
    pub wanted_rate: f64,
    pub rate: f64,
}

pub(crate) fn figure(name: &str, value: f64, unit: &str) -> Figure {
    Figure {
        name: name.to_owned(),
        value,
        unit: unit.to_owned(),
    }
}

impl Outcome {
    pub fn delivery(&self) -> Delivery {
        let offered = self.witnessed + self.counted.offered;
        let lost = self.witnessed.saturating_sub(self.received.delivered) + self.counted.lost();
        Delivery {
            offered,
            delivered: offered - lost,
            lost,
            duplicated: self.received.duplicated + self.counted.surplus(),
            reordered: self.received.reordered,
            corrupt: self.received.corrupt,
            leaked: self.received.leaked,
        }
    }

    /// The share that was lost or late. Only witnesses see lateness, so theirs stands for all.
    pub fn shortfall(&self) -> f64 {
        let in_time = self.received.delivered - self.received.late;
        let at_witnesses = 1.0 - in_time as f64 / self.witnessed.max(1) as f64;
        at_witnesses.max(self.counted.lost() as f64 / self.counted.offered.max(1) as f64)
    }

    /// All that the relay cost its cores.
    pub fn cpu(&self) -> Option<Duration> {
        let total = |usage: Usage| usage.cpu + usage.softirq_threads_cpu;
        (self.usage).map(|(before, after)| total(after).saturating_sub(total(before)))
    }

    fn worker_cpu(&self) -> Option<Duration> {
        let (before, after) = self.usage?;
        Some(after.worker_cpu?.saturating_sub(before.worker_cpu?))
    }

    /// How the harness held the load back, if it did. The generator may be `tolerance` late.
    pub fn bottleneck(&self, tolerance: Duration) -> Option<String> {
        let mut reasons = Vec::new();
        if self.sent.gave_up {
            reasons.push("the generator could not send the whole load".to_owned());
        }
        if let Some(lateness) = self.sent.lateness.percentiles()
            && lateness.p99 > tolerance.as_micros() as f64
        {
            let ms = lateness.p99 / 1e3;
            reasons.push(format!("the generator ran {ms:.1} ms late at p99"));
        }
        if let drops @ 1.. = self.received.socket_drops {
            reasons.push(format!("the sink's sockets dropped {drops} packets"));
        }
        let (generator, sink) = (self.sent.core_share, self.received.core_share);
        let (who, share) = match self.received.clock_uncertainty {
            None => ("generator and sink", generator + sink),
            // On separate hosts they share no core.
            Some(_) if generator > sink => ("the generator", generator),
            Some(_) => ("the sink", sink),
        };
        if share > SATURATED_CORE {
            let percent = share * 100.0;
            reasons.push(format!("{who} took {percent:.0} % of a core"));
        }
        if let Some(Changes { wanted_rate, rate }) = self.changes
            && rate < 0.95 * wanted_rate
        {
            reasons.push(format!(
                "one API connection made only {rate:.0} of {wanted_rate} grant changes a second"
            ));
        }
        (!reasons.is_empty()).then(|| reasons.join("; "))
    }

    /// Adds the figures to a measurement that says what was measured.
    pub fn measurement(&self, heading: Measurement) -> Measurement {
        let delivery = self.delivery();
        // A relay that fell behind delivered at less than the offered rate.
        let seconds = self.duration.max(self.received.last_arrival).as_secs_f64();
        let bytes = self.received.delivered_bytes + self.counted.bytes;
        let per_replica = |cpu: Duration| {
            (delivery.delivered > 0).then(|| cpu.as_nanos() as f64 / delivery.delivered as f64)
        };
        let mut extras = Vec::new();
        if let Some(changes) = self.changes {
            extras.push(figure(GRANT_CHANGES, changes.rate, "a second"));
        }
        if self.sent.ungranted > 0 {
            let rate = self.sent.ungranted as f64 / self.duration.as_secs_f64();
            extras.push(figure("Ungranted", rate, "packets/s"));
        }
        Measurement {
            delivery,
            cpu_ns_per_replica: self.cpu().and_then(per_replica).map(|ns| Spread {
                median: ns,
                min: ns,
                max: ns,
            }),
            worker_cpu_ns_per_replica: self.worker_cpu().and_then(per_replica),
            packets_per_second: Some(delivery.delivered as f64 / seconds),
            gbit_per_second: Some(bytes as f64 * 8.0 / seconds / 1e9),
            packet_latency_us: self.received.packet_latency.percentiles(),
            frame_latency_us: self.received.frame_latency.percentiles(),
            clock_uncertainty_us: (self.received.clock_uncertainty)
                .map(|uncertainty| uncertainty.as_secs_f64() * 1e6),
            rss_bytes: self.usage.map(|(_, after)| after.peak_rss_bytes),
            harness_limited: self.bottleneck(PUNCTUAL),
            extras,
            ..heading
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 100 packets of 10 bytes, to one witness and nine counted receivers.
    fn outcome(delivered: u64, late: u64, counted_bytes: u64) -> Outcome {
        Outcome {
            duration: Duration::from_secs(1),
            sent: Sent::default(),
            witnessed: 100,
            received: Received {
                delivered,
                late,
                ..Received::default()
            },
            counted: Tallied {
                offered: 900,
                offered_bytes: 9000,
                bytes: counted_bytes,
            },
            usage: None,
            changes: None,
        }
    }

    #[test]
    fn loss_comes_from_the_witnesses_and_the_counter() {
        let delivery = outcome(98, 0, 8969).delivery();
        assert_eq!((delivery.offered, delivery.lost), (1000, 6));
        assert_eq!(outcome(100, 0, 9010).delivery().duplicated, 1);
    }

    #[test]
    fn a_backlog_that_drains_is_still_a_shortfall() {
        assert_eq!(outcome(100, 0, 9000).shortfall(), 0.0);
        assert_eq!(outcome(100, 25, 9000).shortfall(), 0.25);
        assert_eq!(outcome(100, 0, 4500).shortfall(), 0.5);
    }

    #[test]
    fn a_backlog_lowers_the_delivered_rate() {
        let mut outcome = outcome(100, 25, 9000);
        outcome.received.last_arrival = 2 * outcome.duration;
        let measurement = outcome.measurement(Measurement::default());
        assert_eq!(measurement.packets_per_second, Some(500.0));
    }

    #[test]
    fn the_harness_owns_up_to_its_limits() {
        let mut outcome = outcome(90, 0, 9000);
        assert_eq!(outcome.bottleneck(PUNCTUAL), None);
        outcome.received.socket_drops = 10;
        outcome.sent.core_share = 0.95;
        outcome.sent.lateness.record(5 * PUNCTUAL);
        let reasons = outcome.bottleneck(PUNCTUAL).unwrap();
        for reason in ["5.0 ms late", "dropped 10", "95 % of a core"] {
            assert!(reasons.contains(reason), "{reasons}");
        }
    }
}
