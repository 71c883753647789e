//! What a node asks the others. A question is taken up after all that was sent before it.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::{Instant, timeout, timeout_at};

use super::link::{Frame, Link};
use super::{Mesh, locked};
use crate::config::NodeName;
use crate::control::Node;
use crate::control::data::DataQuestion;

/// How long a node has for its answer, besides the round trip.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Question {
    /// Answered once the definitions are applied up to this revision.
    Barrier(Option<i64>),
    /// The same, and then the node runs a barrier of its own. The answer is who did not confirm it.
    OnwardBarrier(i64),
    Data(DataQuestion),
}

impl Question {
    fn patience(&self) -> Duration {
        match self {
            Self::OnwardBarrier(_) => 2 * PATIENCE,
            _ => PATIENCE,
        }
    }
}

pub(crate) struct Answers<T> {
    pub given: Vec<(NodeName, T)>,
    /// Unlinked, or too late. Sorted.
    pub unreachable: Vec<NodeName>,
}

impl Mesh {
    /// Waits until the other nodes have handled all that was sent before, and have applied the
    /// definitions up to `revision`. Returns those that did not confirm it.
    pub async fn barrier(&self, revision: Option<i64>) -> Vec<NodeName> {
        let answers = self.ask::<()>(Question::Barrier(revision), |_| true);
        answers.await.unreachable
    }

    /// A barrier that also covers what `home` decides because of the definitions. That goes over
    /// its links and not ours.
    pub async fn barrier_through(&self, home: &NodeName, revision: i64) -> Vec<NodeName> {
        let onward = self.ask::<Vec<NodeName>>(Question::OnwardBarrier(revision), |it| it == home);
        let (mut unreachable, onward) = tokio::join!(self.barrier(Some(revision)), onward);
        unreachable.extend(onward.unreachable);
        unreachable.extend(onward.given.into_iter().flat_map(|(_, names)| names));
        unreachable.sort_unstable();
        unreachable.dedup();
        unreachable
    }

    /// Asks the other nodes at once. Those that are unlinked are not waited for.
    pub async fn ask<T: DeserializeOwned>(
        &self,
        question: Question,
        is_asked: impl Fn(&NodeName) -> bool,
    ) -> Answers<T> {
        let deadline = Instant::now() + question.patience();
        let ask = |link: &Arc<Link>| {
            let round_trip = link.round_trip().unwrap_or_default().min(PATIENCE);
            (deadline + round_trip, link.ask(question.clone()))
        };
        let asked: Vec<_> = (locked(&self.peers).iter())
            .filter(|(peer, _)| is_asked(peer))
            .map(|(peer, link)| (peer.clone(), link.as_ref().map(ask)))
            .collect();
        let (mut given, mut unreachable) = (Vec::new(), Vec::new());
        for (peer, asked) in asked {
            let Some((deadline, answer)) = asked else {
                unreachable.push(peer);
                continue;
            };
            let answer = timeout_at(deadline, answer).await.ok();
            match answer.and_then(|answer| serde_json::from_value(answer.ok()?).ok()) {
                Some(answer) => given.push((peer, answer)),
                None => {
                    locked(&self.counts).unanswered += 1;
                    unreachable.push(peer);
                }
            }
        }
        Answers { given, unreachable }
    }
}

impl Node {
    pub(super) async fn answer(self: Arc<Self>, link: Arc<Link>, id: u64, question: Question) {
        let Some(cluster) = self.cluster() else {
            return;
        };
        let patience = question.patience() + PATIENCE;
        let answer = async {
            match question {
                Question::Data(question) => self.answer_about_data(question),
                Question::Barrier(None) => json!(()),
                Question::Barrier(Some(revision)) => {
                    json!(cluster.catalogue.wait_applied(revision).await)
                }
                Question::OnwardBarrier(revision) => {
                    cluster.catalogue.wait_applied(revision).await;
                    json!(cluster.mesh.barrier(None).await)
                }
            }
        };
        if let Ok(answer) = timeout(patience, answer).await {
            link.send(Frame::Answer(id, answer).encode());
        }
    }
}
