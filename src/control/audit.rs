//! The audit lines: who granted, ended or defined what.
//!
//! Each way into the control plane names its [`Actor`] once, and whatever follows from that input,
//! such as the grant to the next in the queue, is put down to it.

use std::net::SocketAddr;

use serde_json::Value;
use tracing::info;

use crate::config::{GroupId, MemberId};
use crate::log::AUDIT;

tokio::task_local! {
    static ACTOR: Actor;
}

#[derive(Clone, Debug)]
pub(crate) enum Actor {
    /// Through the API, with the operator's token or where none is needed.
    Operator(Option<SocketAddr>),
    /// Through the API, with a user's token.
    User(MemberId, Option<SocketAddr>),
    /// On the control port.
    Member(MemberId, SocketAddr),
    /// Another node of an off-network group.
    OffNetwork(SocketAddr),
    /// A definition made through another node, a takeover, or the loss or return of a node.
    Cluster,
    ConfigFile,
    Signal,
    /// The start of the relay, from the config file and the store.
    Start,
    /// Another node, which has written the line.
    Elsewhere,
    /// The relay acts by itself only when some time has run out.
    Timer,
}

impl Actor {
    pub fn current() -> Self {
        ACTOR.try_with(Self::clone).unwrap_or(Self::Timer)
    }

    pub fn does<T>(self, action: impl FnOnce() -> T) -> T {
        ACTOR.sync_scope(self, action)
    }

    /// A task that `work` spawns does not inherit the actor.
    pub fn runs<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        ACTOR.scope(self, work)
    }

    /// Writes the line for an event, if it is one of those that are audited.
    pub(super) fn record(
        &self,
        event: &str,
        group: Option<&GroupId>,
        member: Option<&MemberId>,
        data: &Value,
    ) {
        if !self.answers_for(event) {
            return;
        }
        let (by, user, peer) = match self {
            Self::Operator(peer) => ("operator", None, *peer),
            Self::User(user, peer) => ("user", Some(user), *peer),
            Self::Member(member, peer) => ("member", Some(member), Some(*peer)),
            Self::OffNetwork(peer) => ("off_network", None, Some(*peer)),
            Self::Cluster => ("cluster", None, None),
            Self::ConfigFile => ("config_file", None, None),
            Self::Signal => ("signal", None, None),
            Self::Start => ("start", None, None),
            Self::Elsewhere => return,
            Self::Timer => ("timer", None, None),
        };
        info!(
            target: AUDIT,
            group = group.map(GroupId::as_str),
            member = member.map(MemberId::as_str),
            by,
            user = user.map(MemberId::as_str),
            peer = peer.map(display),
            cause = data["cause"].as_str(),
            priority = data["priority"].as_u64(),
            urgency = data["urgency"].as_str(),
            call_type = data["call_type"].as_str(),
            change = data["change"].as_str(),
            ok = data["ok"].as_bool(),
            "{event}",
        );
    }

    fn answers_for(&self, event: &str) -> bool {
        match event {
            // On the control port a member repeats a request for as long as it likes.
            "transmission_rejected" => matches!(self, Self::Operator(_) | Self::User(..)),
            "transmission_granted" | "transmission_queued" | "transmission_revoking" => true,
            "transmission_ended" | "transmission_dequeued" | "call_changed" => true,
            "group_added" | "group_changed" | "group_removed" => true,
            "member_added" | "member_changed" | "member_removed" => true,
            "user_changed" | "config_reloaded" => true,
            _ => false,
        }
    }
}
