//! Feedback in the API: a member's `link`, and the metrics.

use std::fmt;
use std::time::Instant;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;
use serde::Serialize;
use utoipa::ToSchema;

use super::metrics::count;
use crate::call::feedback::LinkQuality;
use crate::control::{Feedback, FeedbackCounts, LinkSummary, Spread};

/// The most groups with series of their own.
const MAX_SUMMARIES: usize = 1000;

/// The way from the relay to a member, by the member's last report on its video.
#[derive(Serialize, ToSchema)]
pub(super) struct Link {
    /// The share of packets lost since the report before, from 0 to 1.
    loss: f64,
    /// Packets lost in all. Duplicates can make it negative.
    lost: i32,
    jitter_ms: f64,
    /// Known once the member has had a sender report.
    #[serde(skip_serializing_if = "Option::is_none")]
    round_trip_ms: Option<f64>,
    /// The time since the report came.
    age_ms: u64,
}

impl Link {
    pub fn of(link: LinkQuality, now: Instant) -> Self {
        let rounded = |value: f32| (f64::from(value) * 1e3).round() / 1e3;
        Self {
            loss: rounded(link.loss),
            lost: link.lost,
            jitter_ms: rounded(link.jitter_ms),
            round_trip_ms: link.round_trip_ms.map(rounded),
            age_ms: now.saturating_duration_since(link.at).as_millis() as u64,
        }
    }
}

type Figure = fn(&LinkSummary) -> Option<Spread>;

/// Each with the number of its units in the metric's unit.
const FIGURES: [(&str, &str, Figure, f64); 3] = [
    (
        "group_link_loss_ratio",
        "Loss that members report.",
        |it| Some(it.loss),
        1.0,
    ),
    (
        "group_link_jitter_seconds",
        "Jitter that members report.",
        |it| Some(it.jitter_ms),
        1e3,
    ),
    (
        "group_link_round_trip_seconds",
        "Round trips to members.",
        |it| it.round_trip_ms,
        1e3,
    ),
];

#[derive(Debug)]
pub(super) struct Reading {
    counts: FeedbackCounts,
    summaries: Vec<LinkSummary>,
}

impl Reading {
    pub fn of(feedback: &Feedback) -> Self {
        Self {
            counts: feedback.counts(),
            summaries: feedback.summaries(MAX_SUMMARIES, Instant::now()),
        }
    }
}

impl Collector for Reading {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let counts = &self.counts;
        for (name, help, label, values) in [
            (
                "feedback_accepted",
                "Receivers' messages acted on.",
                "type",
                counts.accepted(),
            ),
            (
                "feedback_sent",
                "RTCP sent to transmitters.",
                "type",
                counts.sent(),
            ),
            (
                "feedback_refused",
                "Feedback that led to nothing.",
                "reason",
                counts.refused(),
            ),
        ] {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            for (key, value) in values {
                count(family.encode_family(&[(label, key)])?, value)?;
            }
        }
        let help = "Members with a recent report.";
        let mut family = encoder.encode_descriptor("group_links", help, None, MetricType::Gauge)?;
        for summary in &self.summaries {
            let labels = [("group", summary.group.as_str())];
            family
                .encode_family(&labels)?
                .encode_gauge(&summary.members)?;
        }
        for (name, help, read, scale) in FIGURES {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for (group, spread) in self
                .summaries
                .iter()
                .filter_map(|it| Some((&it.group, read(it)?)))
            {
                for (stat, value) in [("mean", spread.mean), ("max", spread.max)] {
                    let labels = [("group", group.as_str()), ("stat", stat)];
                    family
                        .encode_family(&labels)?
                        .encode_gauge(&(value / scale))?;
                }
            }
        }
        Ok(())
    }
}
