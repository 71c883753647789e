//! What guards the API: the rules, which a reload replaces, and counts of its refusals.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;
use tokio::sync::watch;

use super::metrics::count;
use crate::config::ApiRules;

/// Why a request was refused or a connection closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refused {
    Connections,
    AddressConnections,
    Handshake,
    Malformed,
    TooLarge,
    TooSlow,
    Host,
    Origin,
    Unauthorized,
    AuthFailures,
    Rate,
}

const REASONS: [(Refused, &str); 11] = [
    (Refused::Connections, "connections"),
    (Refused::AddressConnections, "address_connections"),
    (Refused::Handshake, "handshake"),
    (Refused::Malformed, "malformed"),
    (Refused::TooLarge, "too_large"),
    (Refused::TooSlow, "too_slow"),
    (Refused::Host, "host"),
    (Refused::Origin, "origin"),
    (Refused::Unauthorized, "unauthorized"),
    (Refused::AuthFailures, "auth_failures"),
    (Refused::Rate, "rate"),
];

/// Clones share their rules and counts.
#[derive(Clone, Debug)]
pub(crate) struct Access {
    rules: watch::Sender<Arc<ApiRules>>,
    refusals: Arc<[AtomicU64; REASONS.len()]>,
}

impl Access {
    /// New rules hold for the next request and the next connection. Open connections keep their
    /// certificate, and streams that were opened with another operator's token end.
    pub fn new(rules: watch::Sender<Arc<ApiRules>>) -> Self {
        let refusals = Arc::default();
        Self { rules, refusals }
    }

    pub(super) fn rules(&self) -> Arc<ApiRules> {
        self.rules.borrow().clone()
    }

    /// Resolves once the operator's token is no longer that of `rules`.
    pub(super) async fn token_replaced(self, rules: Arc<ApiRules>) {
        let mut current = self.rules.subscribe();
        // It fails only without a sender, and `self` is one.
        let _ = current.wait_for(|now| now.operator != rules.operator).await;
    }

    pub(super) fn count(&self, reason: Refused) {
        self.refusals[reason as usize].fetch_add(1, Relaxed);
    }
}

impl Collector for Access {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let help = "Requests refused and connections closed by the API's guards, by reason.";
        let mut family =
            encoder.encode_descriptor("api_refusals", help, None, MetricType::Counter)?;
        for (reason, name) in REASONS {
            let refusals = self.refusals[reason as usize].load(Relaxed);
            count(family.encode_family(&[("reason", name)])?, refusals)?;
        }
        Ok(())
    }
}
