//! A member's `node` and a group's `home`, and whether a member fits its node.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use tracing::warn;

use crate::cluster::Site;
use crate::config::{Fault, GroupSettings, Listen, Member, NodeName};
use crate::control::{Edit, Refusal, Registry};

/// The most names that a refusal lists.
const MOST_NAMED: usize = 20;

impl Edit {
    fn placed(&mut self) -> (Option<&mut GroupSettings>, &mut [Member]) {
        match self {
            Self::PutGroup(settings, members) => (Some(settings), members),
            Self::PutMember(_, member) => (None, std::slice::from_mut(member)),
            Self::RemoveGroup(_) | Self::RemoveMember(..) => (None, &mut []),
        }
    }

    /// Refuses an edit that names a node, for a relay that is in no cluster.
    pub(in crate::control) fn check_unplaced(&mut self) -> Result<(), Refusal> {
        let fault = |key| {
            let fix = format!("remove `{key}`, or give the relay a [cluster] table");
            Fault::new(key, "has no effect outside a cluster", fix)
        };
        let (settings, members) = self.placed();
        if settings.is_some_and(|settings| settings.home.is_some()) {
            return Err(Refusal::NoHome(fault("home")));
        }
        match members.iter().find(|member| member.node.is_some()) {
            Some(member) => Err(Refusal::Invalid(member.id.clone(), vec![fault("node")])),
            None => Ok(()),
        }
    }
}

/// For a cluster whose secret is in etcd.
pub(super) fn exposed_key() -> Fault {
    Fault::new(
        "control_key",
        "could be read from etcd, which holds the cluster's secret too",
        "give all nodes the same `secret_file` under [cluster]",
    )
}

impl Registry {
    /// Fills in each `node` and `home` that is left out, and refuses names that no node has.
    pub(super) fn place(
        &self,
        edit: &mut Edit,
        taker: &NodeName,
        takes_keys: bool,
    ) -> Result<(), Refusal> {
        let group = self.group(edit.group()).ok();
        let (settings, members) = edit.placed();
        if let Some(settings) = settings {
            let present = group.and_then(|group| group.settings.home.as_ref());
            (self.settle("home", &mut settings.home, present, taker)).map_err(Refusal::NoHome)?;
        }
        for member in members {
            let refuse = |fault| Refusal::Invalid(member.id.clone(), vec![fault]);
            let present = group.and_then(|group| group.member(&member.id).ok()?.node.as_ref());
            (self.settle("node", &mut member.node, present, taker)).map_err(refuse)?;
            if member.control_key.is_some() && !takes_keys {
                return Err(refuse(exposed_key()));
            }
        }
        Ok(())
    }

    fn settle(
        &self,
        key: &str,
        named: &mut Option<NodeName>,
        present: Option<&NodeName>,
        taker: &NodeName,
    ) -> Result<(), Fault> {
        let name = &*named.get_or_insert_with(|| present.unwrap_or(taker).clone());
        let sites = self.map().map(|map| &map.sites);
        if name == taker || Some(name) == present || sites.is_some_and(|it| it.contains_key(name)) {
            return Ok(());
        }
        let names = sites.into_iter().flat_map(|sites| sites.keys());
        let mut names: Vec<_> = names.map(NodeName::as_str).collect();
        names.sort_by_cached_key(|other| strsim::levenshtein(other, name.as_str()));
        names.truncate(MOST_NAMED);
        Err(Fault::new(
            key,
            format!("the cluster has no node {:?}", name.as_str()),
            format!("start that node first, or name one of {}", names.join(", ")),
        ))
    }

    /// `None` for this node, and for one of which nothing is known.
    fn other_site(&self, node: &NodeName) -> Option<&Site> {
        let map = self.map().filter(|map| map.own != *node)?;
        map.sites.get(node)
    }

    /// Where a member of `node` is served now, if it says that it reaches the relay at `via`.
    pub fn listen_for(&self, node: Option<&NodeName>, via: Option<IpAddr>) -> Cow<'_, Listen> {
        let server = self.map().zip(node).map(|(map, node)| map.server(node));
        match server.and_then(|server| self.other_site(server)) {
            Some(site) => Cow::Owned(site.listen(via.as_slice())),
            None => Cow::Borrowed(self.listen()),
        }
    }

    /// Why a member of a shared group cannot work on `node`, as far as is known here.
    pub fn misfits(&self, group: &GroupSettings, member: &Member, node: &NodeName) -> Vec<Fault> {
        let (mut faults, cache_bytes) = match self.other_site(node) {
            Some(site) => (site.faults_of(member), site.cache_bytes),
            None if self.map().is_some_and(|map| map.own != *node) => {
                (member.faults_on(None), usize::MAX)
            }
            None => (member.faults(self.listen()), self.cache_bytes),
        };
        faults.extend(member.video_fault(group, cache_bytes));
        for fault in &mut faults {
            fault.cause = format!("on node {node}: {}", fault.cause);
        }
        faults
    }

    /// This node may have been given other addresses or less cache since they were checked.
    pub(super) fn log_misfits(&self, group: &GroupSettings, members: &[Member]) {
        let Some(map) = self.map() else { return };
        let mut misfits = members.iter().filter(|it| map.serves(it)).filter_map(|it| {
            let fault = self.misfits(group, it, &map.own).into_iter().next()?;
            Some((it.id.as_str(), fault))
        });
        if let Some((member, fault)) = misfits.next() {
            let (count, group) = (misfits.count() + 1, group.id.as_str());
            warn!("{count} members of group {group:?} cannot work here, first {member:?}: {fault}");
        }
    }
}

impl Site {
    /// Its listeners without wildcards, which here would stand for this host. Each becomes those of
    /// `presumed` and the advertised address that it covers.
    fn listen(&self, presumed: &[IpAddr]) -> Listen {
        let advertised = self.addresses.video.ip();
        let known = |&listener: &SocketAddr| {
            if !listener.ip().is_unspecified() {
                return vec![listener];
            }
            let ips = presumed.iter().chain([&advertised]);
            let covered = ips.filter(|ip| ip.is_ipv4() || listener.is_ipv6());
            covered
                .map(|&ip| SocketAddr::new(ip, listener.port()))
                .collect()
        };
        let listeners = self.listeners.each_ref();
        let [video, audio, control] = listeners.map(|it| it.iter().flat_map(known).collect());
        Listen {
            video,
            audio,
            control,
            api: self.addresses.api,
        }
    }

    fn faults_of(&self, member: &Member) -> Vec<Fault> {
        let mut presumed = vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        // Whether it is among that host's addresses cannot be told from here.
        presumed.extend(member.via.as_deref());
        member.faults(&self.listen(&presumed))
    }
}
