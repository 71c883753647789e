//! The API's requests: where they are decided, and when their result may be acknowledged.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio::time::timeout;

use super::message::{Implicit, Item};
use super::outlook::Reach;
use super::role::Role;
use crate::call::{Ask, Authority, Outcome};
use crate::config::{CutOff, GroupId, MemberId, NodeName};
use crate::control::cluster::Cluster;
use crate::control::group::Changing;
use crate::control::{Actor, Node, Refusal, Registry};

/// How long a reply waits for etcd to hold its call.
const COMMIT_PATIENCE: Duration = Duration::from_millis(1500);
/// How long a definition's reply waits for the home to act on it.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(1);
/// Added to the time of a takeover, for all that follows it.
const MARGIN: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(20);

/// Where a request is decided.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Arbiter {
    Here { may_grant: bool },
    At(NodeName),
}

/// What has become of a change made here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Confirmation {
    Stands,
    /// etcd does not have it, and under `hold` its grants have been ended.
    Ungranted,
    /// This node no longer decides, so the request has to be made again.
    Void,
}

impl Changing<'_> {
    /// `None` while the post changes hands.
    fn arbiter(&self, member: Option<&MemberId>) -> Option<Arbiter> {
        let Some(role) = &self.group.role else {
            return Some(Arbiter::Here { may_grant: true });
        };
        let (map, outlook) = (self.around.map.as_ref()?, self.outlook()?);
        let member = member.and_then(|id| self.group.member(id).ok());
        let server = member
            .map(|it| map.server_of(it))
            .filter(|it| **it != map.own);
        let is_free = self.group.call.arbiter().authority == Authority::Full;
        let here = |may_grant| Some(Arbiter::Here { may_grant });
        match (
            role,
            outlook.reach(self.group.settings.home.as_ref()?, self.now),
        ) {
            (Role::Home { .. }, _) => {
                let is_lost = server.is_some_and(|it| outlook.has_lost(it, self.now));
                here(is_free && (self.is_leased() || !is_lost))
            }
            (Role::Follower, Reach::Linked(home)) => Some(Arbiter::At(home)),
            (Role::Alone, _) => match server {
                Some(server) if outlook.is_linked(server) => Some(Arbiter::At(server.clone())),
                _ => here(is_free && server.is_none()),
            },
            _ => None,
        }
    }
}

impl Registry {
    /// A group that does not exist is refused here.
    fn arbiter(&mut self, id: &GroupId, member: Option<&MemberId>) -> Option<Arbiter> {
        let found = self.change(id, Instant::now(), |it| Ok(it.arbiter(member)));
        found.unwrap_or(Some(Arbiter::Here { may_grant: true }))
    }

    fn request_implicitly(&mut self, id: &GroupId, request: &Implicit) -> Result<bool, Refusal> {
        let ask = Ask {
            priority: None,
            assign_ssrcs: request.assign_ssrcs,
        };
        self.turn_of(id, &request.member, Instant::now(), |turn, member| {
            !matches!(turn.request(member, ask), Outcome::Rejected(_))
        })
    }
}

impl Cluster {
    /// How long a request may look for its arbiter.
    pub fn request_patience(&self) -> Duration {
        self.settings.lease + MARGIN + MARGIN
    }
}

impl Node {
    /// Waits until `found` finds something. It is asked whenever a role or a commit may have changed.
    async fn watch<T>(&self, mut found: impl FnMut(&mut Registry) -> Option<T>) -> T {
        loop {
            let progress = self.cluster().map(|it| it.homes.progress.notified());
            if let Some(found) = found(&mut self.registry()) {
                return found;
            }
            match progress {
                Some(progress) => progress.await,
                None => std::future::pending().await,
            }
        }
    }

    /// Who decides a request in a group, which may be about one member. It waits during a takeover.
    pub async fn arbiter_of(&self, id: &GroupId, member: Option<&MemberId>) -> Arbiter {
        self.watch(|registry| registry.arbiter(id, member)).await
    }

    /// Resolves once another than `node` decides.
    pub async fn replaced(&self, id: &GroupId, member: Option<&MemberId>, node: &NodeName) {
        let is_other = |it: &Arbiter| !matches!(it, Arbiter::At(at) if at == node);
        self.watch(|registry| registry.arbiter(id, member).filter(is_other))
            .await;
    }

    /// Waits until etcd holds the call as it is now, if etcd can be reached.
    pub async fn confirm(&self, id: &GroupId) -> Confirmation {
        let Some(cluster) = self.cluster() else {
            return Confirmation::Stands;
        };
        let failed = match cluster.settings.cut_off {
            CutOff::Hold => Confirmation::Ungranted,
            CutOff::Local => Confirmation::Stands,
        };
        let mut version = None;
        let confirmation = self.watch(|registry| {
            let Ok(group) = registry.group(id) else {
                return Some(Confirmation::Stands);
            };
            let version = *version.get_or_insert(group.call.version());
            match group.role {
                None | Some(Role::Alone) => Some(Confirmation::Stands),
                Some(Role::Home { .. }) if group.call.is_committed(version) => {
                    Some(Confirmation::Stands)
                }
                Some(Role::Home { has_failed, .. }) => {
                    let is_hopeless = has_failed || !cluster.membership.is_etcd_reachable();
                    is_hopeless.then_some(Confirmation::Ungranted)
                }
                Some(_) => Some(Confirmation::Void),
            }
        });
        match timeout(COMMIT_PATIENCE, confirmation).await {
            Ok(Confirmation::Ungranted) | Err(_) => {
                let (mut registry, now) = (self.registry(), Instant::now());
                registry.not_committed(id, now);
                // The process may have stood still while it waited.
                match registry.group(id).ok().and_then(|it| it.role.as_ref()) {
                    Some(role) if !role.decides() => Confirmation::Void,
                    _ => failed,
                }
            }
            Ok(confirmation) => confirmation,
        }
    }

    /// Waits a short while for the home to act on the definitions as they are here, and for this
    /// node to show the result.
    pub async fn catch_up(&self, id: &GroupId) {
        if self.cluster().is_some() {
            let _ = timeout(CATCH_UP_PATIENCE, self.ask(id, None)).await;
        }
    }

    /// Makes a request wherever the group is decided, and tells whether it is granted or waits.
    pub async fn request_implicitly(
        &self,
        id: &GroupId,
        request: Implicit,
    ) -> Result<bool, Refusal> {
        match self.cluster().map(Cluster::request_patience) {
            Some(patience) => {
                (timeout(patience, self.ask(id, Some(&request))).await).unwrap_or(Ok(false))
            }
            None => self.registry().request_implicitly(id, &request),
        }
    }

    async fn ask(&self, id: &GroupId, request: Option<&Implicit>) -> Result<bool, Refusal> {
        let member = request.map(|request| &request.member);
        loop {
            let stands = match self.arbiter_of(id, member).await {
                Arbiter::Here { may_grant } => self.decide(id, request, may_grant).await?,
                Arbiter::At(home) => tokio::select! {
                    answer = self.ask_node(&home, id, request) => answer,
                    () = self.replaced(id, member, &home) => None,
                },
            };
            match stands {
                Some(stands) => return Ok(stands),
                None => tokio::time::sleep(RETRY).await,
            }
        }
    }

    /// `None` if this node has ceased to decide.
    async fn decide(
        &self,
        id: &GroupId,
        request: Option<&Implicit>,
        may_grant: bool,
    ) -> Result<Option<bool>, Refusal> {
        let Some(request) = request.filter(|_| may_grant) else {
            return Ok(Some(false));
        };
        let stands = self.registry().request_implicitly(id, request)?;
        Ok(match self.confirm(id).await {
            Confirmation::Stands => Some(stands),
            Confirmation::Ungranted => Some(false),
            Confirmation::Void => None,
        })
    }

    async fn ask_node(
        &self,
        to: &NodeName,
        id: &GroupId,
        request: Option<&Implicit>,
    ) -> Option<bool> {
        let (ticket, (sender, answer)) = (fastrand::u64(..), oneshot::channel());
        {
            let sharing = &mut self.registry().around.sharing;
            sharing.askers.retain(|_, asker| !asker.is_closed());
            sharing.askers.insert(ticket, sender);
            let ask = Item::Ask(ticket, request.cloned());
            sharing.out.push((Some(to.clone()), id.clone(), ask));
        }
        // A link that is reset loses what it had queued.
        timeout(MARGIN, answer).await.ok()?.ok()?
    }

    pub(super) async fn answer_asker(
        self: Arc<Self>,
        to: NodeName,
        id: GroupId,
        ticket: u64,
        request: Option<Implicit>,
    ) {
        let member = request.as_ref().map(|request| &request.member);
        let stands = match timeout(MARGIN, self.arbiter_of(&id, member)).await {
            Ok(Arbiter::Here { may_grant }) => {
                let decide = self.decide(&id, request.as_ref(), may_grant);
                // The group or the member may be news that has yet to arrive.
                Actor::Operator(None).runs(decide).await.unwrap_or(None)
            }
            Ok(Arbiter::At(_)) | Err(_) => None,
        };
        let answer = (Some(to), id, Item::Answer(ticket, stands));
        self.registry().around.sharing.out.push(answer);
    }
}
