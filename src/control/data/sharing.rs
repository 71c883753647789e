//! MCData in a cluster. Content stays on the node that took it; the others ask, and are told.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::{Claim, DataRefusal, Node, Subject};
use crate::config::{Fault, GroupId, MemberId, NodeName};
use crate::control::cluster::mesh::{Answers, Message, Question};
use crate::data::{Envelope, Item, ItemId, Unanswerable};

/// How long a request yields to other nodes that are storing its transaction.
const CONTEST: Duration = Duration::from_secs(10);
const BACK_OFF: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum DataEvent {
    Message,
    File,
    Control,
    Deferred,
    Expired,
}

impl DataEvent {
    fn name(self) -> &'static str {
        match self {
            Self::Message => "data_message",
            Self::File => "data_file",
            Self::Control => "data_control",
            Self::Deferred => "data_deferred",
            Self::Expired => "data_expired",
        }
    }
}

/// An event for users who may listen at any node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DataNotice {
    event: DataEvent,
    users: Vec<MemberId>,
    group: Option<GroupId>,
    data: Value,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum DataQuestion {
    /// Whether the node holds this item for the user, or without one, anything.
    Holds(MemberId, Option<ItemId>),
    /// What the node knows of this request's transaction.
    Transaction(Envelope),
}

#[derive(Serialize, Deserialize)]
enum Transaction {
    Unused,
    BeingStored,
    Delivered(Arc<Item>),
}

/// The other nodes that hold something.
#[derive(Default)]
pub(crate) struct Holders {
    pub found: Vec<NodeName>,
    /// These may as well.
    pub unreachable: Vec<NodeName>,
}

impl Node {
    pub(super) fn tell(
        &self,
        users: &[MemberId],
        event: DataEvent,
        group: Option<&GroupId>,
        data: impl Serialize,
    ) {
        self.events().publish_to(users, event.name(), group, &data);
        if let Some(cluster) = self.cluster() {
            cluster.mesh.broadcast(&Message::Data(DataNotice {
                event,
                users: users.into(),
                group: group.cloned(),
                data: json!(data),
            }));
        }
    }

    pub(in crate::control) fn on_data_notice(&self, notice: DataNotice) {
        let (name, group) = (notice.event.name(), notice.group.as_ref());
        (self.events()).publish_to(&notice.users, name, group, notice.data);
    }

    pub(in crate::control) fn answer_about_data(&self, question: DataQuestion) -> Value {
        match question {
            DataQuestion::Holds(user, id) => json!(self.holds(&user, id)),
            DataQuestion::Transaction(envelope) => json!(self.transaction(&envelope)),
        }
    }

    /// What has expired counts, for as long as it is remembered.
    pub fn holds(&self, user: &MemberId, id: Option<ItemId>) -> bool {
        let ledger = self.data().ledger();
        match id {
            Some(id) => !matches!(ledger.find(user, id), Err(Unanswerable::NotListed)),
            None => ledger.deferred_count(user) > 0 || ledger.missed(user).next().is_some(),
        }
    }

    pub async fn holders(&self, user: &MemberId, id: Option<ItemId>) -> Holders {
        let Some(cluster) = self.cluster() else {
            return Holders::default();
        };
        let question = Question::Data(DataQuestion::Holds(user.clone(), id));
        let Answers { given, unreachable } = cluster.mesh.ask(question, |_| true).await;
        let found = (given.into_iter()).filter_map(|(node, holds)| bool::then_some(holds, node));
        Holders {
            found: found.collect(),
            unreachable,
        }
    }

    fn transaction(&self, envelope: &Envelope) -> Transaction {
        let subject = Subject::Transaction(envelope.key());
        match self.data().ledger().original(envelope) {
            Some(item) => Transaction::Delivered(item),
            None if self.data().claimed().contains(&subject) => Transaction::BeingStored,
            None => Transaction::Unused,
        }
    }

    /// The item that was delivered under this request's transaction, here or by a linked node, and
    /// whether another node is storing one.
    pub(super) async fn first_use(&self, envelope: &Envelope) -> (Option<Arc<Item>>, bool) {
        let own = self.data().ledger().original(envelope);
        let (None, Some(cluster)) = (&own, self.cluster()) else {
            return (own, false);
        };
        let question = Question::Data(DataQuestion::Transaction(envelope.clone()));
        let mut is_contested = false;
        for (_, answer) in cluster.mesh.ask(question, |_| true).await.given {
            match answer {
                Transaction::Delivered(item) => return (Some(item), false),
                Transaction::BeingStored => is_contested = true,
                Transaction::Unused => {}
            }
        }
        (None, is_contested)
    }

    /// The sole right to store this request's transaction, and its [first use](Self::first_use).
    /// Each node claims before it asks, so of two at once at least one sees the other, and yields.
    pub(super) async fn claim_transaction(
        &self,
        envelope: &Envelope,
    ) -> Result<(Claim<'_>, Option<Arc<Item>>), DataRefusal> {
        let started = Instant::now();
        while started.elapsed() < CONTEST {
            let claim = (self.data().claim(Subject::Transaction(envelope.key()))).await;
            let asked = Instant::now();
            if let (first, false) = self.first_use(envelope).await {
                return Ok((claim, first));
            }
            drop(claim);
            sleep((BACK_OFF + 8 * asked.elapsed()).mul_f32(fastrand::f32())).await;
        }
        let fault = Fault::new(
            "transaction",
            "is being stored by another node",
            "try again",
        );
        Err(DataRefusal::Unavailable(fault))
    }

    /// Where this node stands among those of its cluster, which keeps their items' names apart.
    pub(super) fn place_in_cluster(&self) -> Option<usize> {
        self.cluster()?;
        let registry = self.registry();
        let map = registry.map()?;
        Some(map.sites.keys().take_while(|&it| *it < map.own).count())
    }
}
