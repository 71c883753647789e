//! The metrics that only a node of a cluster has.

use std::collections::BTreeMap;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType::{Counter, Gauge};

use super::view::{Census, LinkState, View};
use crate::api::metrics::count;
use crate::cluster::link::Failure;
use crate::control::Node;
use crate::control::cluster::mesh::{Counts, Loss};

#[derive(Debug)]
pub(in crate::api) struct Reading {
    view: View,
    counts: Counts,
}

impl Reading {
    pub fn of(node: &Node) -> Option<Self> {
        Some(Self {
            view: View::of(node, &Census::default())?,
            counts: node.cluster()?.mesh.counts(),
        })
    }

    fn encode_state(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let view = &self.view;
        for (name, help, value) in [
            (
                "cluster_etcd_reachable",
                "1 while etcd answers.",
                view.etcd_reachable.into(),
            ),
            (
                "cluster_lease_held",
                "1 while this node's lease is certain.",
                view.lease_held.into(),
            ),
            (
                "cluster_nodes_live",
                "Nodes that had a lease when etcd was last heard.",
                view.nodes.iter().filter(|node| node.live).count(),
            ),
            (
                "cluster_posts_standing_in",
                "Other nodes' posts that this one holds.",
                view.stands_in_for().count(),
            ),
            (
                "cluster_posts_cut_off",
                "Posts whose holder this node has no link to.",
                view.cut_off_from().count(),
            ),
        ] {
            (encoder.encode_descriptor(name, help, None, Gauge)?).encode_gauge(&(value as i64))?;
        }
        Ok(())
    }

    fn encode_links(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let peers = || (self.view.nodes.iter()).filter(|node| node.link != LinkState::Own);
        let help = "1 while the link to that node is up.";
        let mut family = encoder.encode_descriptor("cluster_link_up", help, None, Gauge)?;
        for peer in peers() {
            (family.encode_family(&[("peer", peer.name.as_str())])?)
                .encode_gauge(&u32::from(peer.link == LinkState::Up))?;
        }
        let (name, help) = (
            "cluster_link_round_trip_seconds",
            "By the latest heartbeat.",
        );
        let mut family = encoder.encode_descriptor(name, help, None, Gauge)?;
        for (peer, ms) in peers().filter_map(|peer| Some((&peer.name, peer.round_trip_ms?))) {
            (family.encode_family(&[("peer", peer.as_str())])?).encode_gauge(&(ms / 1000.0))?;
        }
        Ok(())
    }
}

fn by_reason<R: Ord>(
    encoder: &mut DescriptorEncoder,
    (name, help): (&str, &str),
    reasons: &[(R, &str)],
    counts: &BTreeMap<R, u64>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, Counter)?;
    reasons.iter().try_for_each(|(reason, label)| {
        let total = counts.get(reason).copied().unwrap_or(0);
        count(family.encode_family(&[("reason", *label)])?, total)
    })
}

impl Collector for Reading {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let (encoder, counts) = (&mut encoder, &self.counts);
        self.encode_state(encoder)?;
        self.encode_links(encoder)?;
        let losses = ("cluster_link_losses", "Links that went down.");
        by_reason(encoder, losses, &Loss::ALL, &counts.lost)?;
        let refusals = ("cluster_link_refusals", "Connections that were refused.");
        by_reason(encoder, refusals, &Failure::ALL, &counts.refused)?;
        for (name, help, total) in [
            (
                "cluster_messages_skipped",
                "Messages of kinds that this version does not know.",
                counts.skipped,
            ),
            (
                "cluster_requests_passed_on",
                "Requests that another node was asked to answer.",
                counts.passed_on,
            ),
            (
                "cluster_questions_unanswered",
                "Times a linked node did not confirm or answer in time.",
                counts.unanswered,
            ),
        ] {
            count(encoder.encode_descriptor(name, help, None, Counter)?, total)?;
        }
        Ok(())
    }
}
