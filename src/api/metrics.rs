//! `/metrics`. The workers count in their own memory; a scrape reads and adds up.

use std::fmt;

use axum::Extension;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use hdrhistogram::Histogram;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::{Access, NodeState, feedback};
use crate::control::{Counts, DirectCounts, Totals};
use crate::media::{DropReason, WorkerCounters};
use crate::store::{Condition, Store};

const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Upper bounds of the residence histogram's buckets.
const RESIDENCE_BOUNDS_US: [u64; 13] = [
    10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 100_000, 1_000_000,
];

type Reader = fn(&WorkerCounters) -> u64;

/// Each is given as `mcrelay_NAME_total` and as `mcrelay_worker_NAME_total`.
const WORKER_COUNTERS: [(&str, &str, Reader); 19] = [
    (
        "packets_received",
        "Datagrams read from the media sockets.",
        |c| c.received,
    ),
    (
        "packets_relayed",
        "Datagrams admitted and replicated.",
        |c| c.relayed,
    ),
    ("packets_sent", "Replicas handed to the kernel.", |c| c.sent),
    ("received_bytes", "UDP payload bytes received.", |c| {
        c.received_bytes
    }),
    ("sent_bytes", "UDP payload bytes sent.", |c| c.sent_bytes),
    (
        "sends",
        "Send operations, of one or more replicas each.",
        |c| c.sends,
    ),
    (
        "segmented_sends",
        "Sends that carried several replicas.",
        |c| c.segmented_sends,
    ),
    (
        "zero_copy_sends",
        "Sends that asked for kernel zero-copy.",
        |c| c.zero_copy_sends,
    ),
    (
        "segmentation_fallbacks",
        "Segmented sends refused and repeated unsegmented.",
        |c| c.segmentation_fallbacks,
    ),
    (
        "receive_rearms",
        "Times receiving stopped for want of buffers and was started again.",
        |c| c.receive_rearms,
    ),
    (
        "feedback_packets",
        "Receivers' RTCP datagrams passed to the control plane.",
        |c| c.feedback_packets,
    ),
    (
        "trunk_packets_received",
        "Datagrams read that other nodes of the cluster sent.",
        |c| c.trunk_received,
    ),
    ("trunk_received_bytes", "Their UDP payload bytes.", |c| {
        c.trunk_received_bytes
    }),
    (
        "trunk_packets_sent",
        "Replicas sent to other nodes of the cluster.",
        |c| c.trunk_sent,
    ),
    ("trunk_sent_bytes", "Their UDP payload bytes.", |c| {
        c.trunk_sent_bytes
    }),
    (
        "retransmitted_packets",
        "Packets sent again from the cache.",
        |c| c.retransmitted_packets,
    ),
    (
        "retransmit_misses",
        "Packets asked for again that the cache lacked.",
        |c| c.retransmit_misses,
    ),
    (
        "instant_joins",
        "New receivers served from the cache.",
        |c| c.instant_joins,
    ),
    (
        "switches",
        "Changes of transmitter for continuous members.",
        |c| c.switches,
    ),
];

/// One reading of everything, so that the totals equal the sums of their parts.
#[derive(Debug)]
struct Reading {
    engine: &'static str,
    segmentation: bool,
    is_healthy: bool,
    workers: Vec<WorkerCounters>,
    residence: Histogram<u64>,
    totals: Totals,
    messages: Counts,
    direct: DirectCounts,
    store: Condition,
    set_aside: usize,
    cache_bytes: usize,
    data_items: usize,
    data_bytes: u64,
}

/// Read the metrics
#[utoipa::path(get, path = "/metrics", tag = "relay",
    responses((status = OK, description = "OpenMetrics text, as Prometheus scrapes it", body = String,
        content_type = "application/openmetrics-text")))]
pub(super) async fn get_metrics(
    State(node): NodeState,
    Extension(access): Extension<Access>,
) -> impl IntoResponse {
    let totals = node.registry().totals();
    let workers = node.workers();
    let (data_items, data_bytes) = node.data().ledger().stored();
    let mut registry = Registry::with_prefix("mcrelay");
    registry.register_collector(Box::new(Reading {
        engine: workers.engine().engine.as_str(),
        segmentation: workers.engine().segmentation,
        is_healthy: workers.all_running(),
        workers: workers.counters(),
        residence: workers.residence(),
        cache_bytes: workers.cache_bytes(),
        data_items,
        data_bytes,
        totals,
        messages: node.port().counts(),
        direct: node.links().counts(),
        store: node
            .durable()
            .store()
            .map(Store::condition)
            .unwrap_or_default(),
        set_aside: node.durable().set_aside().count(),
    }));
    registry.register_collector(Box::new(feedback::Reading::of(node.registry().feedback())));
    registry.register_collector(Box::new(super::reload::Reading::of(&node)));
    registry.register_collector(Box::new(access));
    if let Some(reading) = super::cluster::metrics::Reading::of(&node) {
        registry.register_collector(Box::new(reading));
    }
    let mut body = String::new();
    text::encode(&mut body, &registry).expect("writing to a string cannot fail");
    ([(header::CONTENT_TYPE, MEDIA_TYPE)], body)
}

impl Collector for Reading {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        self.encode_identity(&mut encoder)?;
        self.encode_packets(&mut encoder)?;
        self.encode_load(&mut encoder)?;
        self.encode_residence(&mut encoder)?;
        self.encode_messages(&mut encoder)?;
        self.encode_control(&mut encoder)
    }
}

impl Reading {
    /// Gauges, since readers of the older Prometheus format refuse the `info` type.
    fn encode_identity(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let segmentation = if self.segmentation { "true" } else { "false" };
        let build = [("version", env!("CARGO_PKG_VERSION"))];
        let engine = [("engine", self.engine), ("segmentation", segmentation)];
        for (name, help, labels) in [
            ("build_info", "The relay's version.", &build[..]),
            ("engine_info", "The engine that runs.", &engine[..]),
        ] {
            let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            metric.encode_family(&labels)?.encode_gauge(&1)?;
        }
        Ok(())
    }

    fn encode_packets(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        for (name, help, read) in WORKER_COUNTERS {
            let total = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            count(total, self.workers.iter().map(read).sum())?;
            let name = format!("worker_{name}");
            let mut family = encoder.encode_descriptor(&name, help, None, MetricType::Counter)?;
            for (index, worker) in self.workers.iter().enumerate() {
                // Two workers may share a core, so the core alone is no key.
                let labels = [("core", worker.core), ("worker", index)];
                count(family.encode_family(&labels)?, read(worker))?;
            }
        }
        let help = "Datagrams and replicas dropped, by reason.";
        let mut family =
            encoder.encode_descriptor("packets_dropped", help, None, MetricType::Counter)?;
        for reason in DropReason::ALL {
            let dropped = self
                .workers
                .iter()
                .map(|worker| worker.dropped(reason))
                .sum();
            count(
                family.encode_family(&[("reason", reason.as_str())])?,
                dropped,
            )?;
        }
        Ok(())
    }

    fn encode_load(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let workers = self.workers.iter().enumerate();
        let workers = workers.map(|(index, it)| ([("core", it.core), ("worker", index)], it));
        let (name, help) = ("worker_busy_seconds", "CPU time of the worker's thread.");
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
        for (labels, worker) in workers.clone() {
            let seconds = worker.busy.as_secs_f64();
            (family.encode_family(&labels)?)
                .encode_counter::<NoLabelSet, _, u64>(&seconds, None)?;
        }
        let (name, help) = ("worker_overloaded", "1 while the worker sheds streams.");
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
        for (labels, worker) in workers {
            (family.encode_family(&labels)?).encode_gauge(&i64::from(worker.is_overloaded))?;
        }
        Ok(())
    }

    fn encode_residence(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let bounds = RESIDENCE_BOUNDS_US.iter().map(|&bound| bound as f64 / 1e6);
        let mut buckets: Vec<_> = bounds
            .chain([f64::INFINITY])
            .map(|bound| (bound, 0))
            .collect();
        let mut sum = 0.0;
        for step in self.residence.iter_recorded() {
            let seconds = self.residence.median_equivalent(step.value_iterated_to()) as f64 / 1e9;
            let index = buckets.partition_point(|(bound, _)| *bound < seconds);
            buckets[index].1 += step.count_at_value();
            sum += seconds * step.count_at_value() as f64;
        }
        let help = "Time that packets spent in the relay.";
        encoder
            .encode_descriptor("residence_seconds", help, None, MetricType::Histogram)?
            .encode_histogram::<NoLabelSet>(sum, self.residence.len(), &buckets, None)
    }

    fn encode_messages(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let Self {
            messages, direct, ..
        } = self;
        let families = [
            (
                "control",
                "Control",
                messages.received,
                messages.sent,
                messages.dropped().collect(),
            ),
            (
                "direct",
                "Off-network",
                direct.received,
                direct.sent,
                direct.dropped.clone(),
            ),
        ];
        for (family, what, received, sent, dropped) in families {
            let describe = |verb| {
                (
                    format!("{family}_messages_{verb}"),
                    format!("{what} messages {verb}."),
                )
            };
            for ((name, help), total) in
                [(describe("received"), received), (describe("sent"), sent)]
            {
                count(
                    encoder.encode_descriptor(&name, &help, None, MetricType::Counter)?,
                    total,
                )?;
            }
            let (name, help) = describe("dropped");
            let mut by_reason =
                encoder.encode_descriptor(&name, &help, None, MetricType::Counter)?;
            for (reason, total) in dropped {
                count(by_reason.encode_family(&[("reason", reason)])?, total)?;
            }
        }
        Ok(())
    }

    fn encode_control(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let totals = self.totals;
        for (name, help, value) in [
            ("healthy", "0 while /healthz fails.", self.is_healthy.into()),
            ("groups", "Groups defined.", totals.groups),
            (
                "cache_bytes",
                "Memory that the video caches hold.",
                self.cache_bytes,
            ),
            (
                "data_stored_items",
                "Messages and files that wait for a recipient.",
                self.data_items,
            ),
            (
                "data_stored_bytes",
                "The size of those messages and files.",
                self.data_bytes as usize,
            ),
            ("members", "Members in all groups.", totals.members),
            (
                "transmitters",
                "Members that hold a grant.",
                totals.transmitters,
            ),
            (
                "queued_requests",
                "Requests that wait for a grant.",
                totals.queued,
            ),
            (
                "store_failing",
                "1 if the store's last write failed or is stuck.",
                self.store.trouble.is_some().into(),
            ),
            (
                "store_set_aside",
                "Stored definitions that are not in force.",
                self.set_aside,
            ),
        ] {
            encoder
                .encode_descriptor(name, help, None, MetricType::Gauge)?
                .encode_gauge(&value)?;
        }
        for (name, help, value) in [
            ("store_commits", "Commits to the store.", self.store.commits),
            (
                "store_failures",
                "Writes to the store that failed.",
                self.store.failures,
            ),
            ("grants", "Grants given.", totals.grants),
            (
                "preemptions",
                "Grants lost to a higher priority.",
                totals.preemptions,
            ),
            (
                "rejections",
                "Requests to transmit that were rejected.",
                totals.rejections,
            ),
            (
                "source_mismatches",
                "Times a granted stream appeared on another port.",
                totals.source_mismatches,
            ),
        ] {
            count(
                encoder.encode_descriptor(name, help, None, MetricType::Counter)?,
                value,
            )?;
        }
        Ok(())
    }
}

pub(super) fn count(mut metric: MetricEncoder, value: u64) -> fmt::Result {
    metric.encode_counter::<NoLabelSet, _, u64>(&value, None)
}
