//! Rules that span keys or members, shared by the file and the API.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use super::{
    Fault, GroupSettings, Listen, Member, MemberId,
    listen::{group_address_kind, listens_on, serves_family},
};
use crate::policy::Source;

/// The most groups in one relay.
pub const MAX_GROUPS: usize = 100_000;
/// The most members in one group.
pub const MAX_GROUP_MEMBERS: usize = 10_000;
/// The most members in all groups together.
pub const MAX_MEMBERS: usize = 1_000_000;

/// Refuses a count of groups, the new one included, above the limit.
pub fn check_group_count(groups: usize) -> Result<(), Fault> {
    within(
        groups,
        MAX_GROUPS,
        "groups in one relay",
        "remove groups, or spread them over several relays",
    )
}

/// Refuses counts of members, the new ones included, above the limits.
pub fn check_member_count(in_group: usize, in_all: usize) -> Result<(), Fault> {
    within(
        in_group,
        MAX_GROUP_MEMBERS,
        "members in one group",
        "remove members, or split the group",
    )?;
    within(
        in_all,
        MAX_MEMBERS,
        "members in one relay",
        "remove members, or spread the groups over several relays",
    )
}

fn within(count: usize, limit: usize, what: &str, fix: &str) -> Result<(), Fault> {
    if count > limit {
        return Err(Fault::new("", format!("more than {limit} {what}"), fix));
    }
    Ok(())
}

impl GroupSettings {
    /// Refuses what does not fit this kind of group, given how many members it would have.
    pub fn check_size(&self, members: usize) -> Result<(), Fault> {
        if self.private && members > 2 {
            let cause = format!("a private call has two members, and this would have {members}");
            return Err(Fault::new(
                "private",
                cause,
                "end the call first, or use a group that is not `private`",
            ));
        }
        if self.initiator.is_some() && !self.private {
            let fix = "set `private` to true, or remove `initiator`";
            return Err(Fault::new(
                "initiator",
                "has no effect without `private`",
                fix,
            ));
        }
        self.check_ladder()
    }
}

impl Member {
    /// Everything wrong with this member on a relay that listens on `listen`.
    ///
    /// Listeners on port 0 collide with nothing, so ask again with the addresses as bound.
    pub fn faults(&self, listen: &Listen) -> Vec<Fault> {
        self.faults_on(Some(listen))
    }

    /// Without `listen`, leaves out the rules that need it.
    pub(crate) fn faults_on(&self, listen: Option<&Listen>) -> Vec<Fault> {
        let source = |field, source: Option<&Source>| {
            source.map(|&Source { ip, port }| {
                check_unicast(field, ip, port)?;
                listen.map_or(Ok(()), |listen| {
                    check_reachable(field, (ip, port.unwrap_or(0)).into(), listen)
                })
            })
        };
        let checks = [
            Some(self.check_destination("video", self.video, listen)),
            self.audio
                .as_deref()
                .map(|&audio| self.check_destination("audio", audio, listen)),
            source("source", self.source.as_deref()),
            source("audio_source", self.audio_source.as_deref()),
            self.via.as_deref().map(|&via| self.check_via(via, listen)),
            self.control
                .as_deref()
                .map(|&control| self.check_destination("control", control, listen)),
            Some(self.check_granted()),
            Some(self.check_control_keys()),
        ];
        checks
            .into_iter()
            .flatten()
            .filter_map(Result::err)
            .collect()
    }

    /// The fault of sharing a receiving address with one of `group`, which would get every packet
    /// twice, or a key. A member of the same id is the one being replaced, and does not count.
    pub fn clash<'a>(&self, group: impl IntoIterator<Item = &'a Member>) -> Option<Fault> {
        group
            .into_iter()
            .filter(|other| other.id != self.id)
            .find_map(|other| {
                if self.control_key.is_some() && self.control_key == other.control_key {
                    return Some(shared_key(&other.id));
                }
                let (field, address) = self
                    .destinations()
                    .find(|(_, ours)| other.destinations().any(|(_, theirs)| *ours == theirs))?;
                Some(shared_address(field, address, &other.id))
            })
    }

    /// The addresses the relay sends RTP or control messages to, each with its key.
    pub(crate) fn destinations(&self) -> impl Iterator<Item = (&'static str, SocketAddr)> {
        [
            ("video", Some(self.video)),
            ("audio", self.audio.as_deref().copied()),
        ]
        .into_iter()
        .filter_map(|(field, address)| Some((field, address.filter(|_| self.role.receives())?)))
        .chain(self.control.as_deref().map(|&control| ("control", control)))
    }

    /// A key that would do nothing must not pass for protection.
    fn check_control_keys(&self) -> Result<(), Fault> {
        let (control, key) = (self.control.is_some(), self.control_key.is_some());
        let (field, needed) = if key && !control {
            ("control_key", "control")
        } else if self.control_ssrc.is_some() && !control {
            ("control_ssrc", "control")
        } else if self.control_mki.is_some() && !key {
            ("control_mki", "control_key")
        } else {
            return Ok(());
        };
        Err(Fault::new(
            field,
            format!("has no effect without `{needed}`"),
            format!("add `{needed}`, or remove `{field}`"),
        ))
    }

    fn check_granted(&self) -> Result<(), Fault> {
        if self.granted && !self.role.sends() {
            let fix = r#"remove `granted`, or set `role` to "both" or "send_only""#;
            return Err(Fault::new(
                "granted",
                "a receive_only member cannot transmit",
                fix,
            ));
        }
        Ok(())
    }

    fn check_destination(
        &self,
        field: &str,
        address: SocketAddr,
        listen: Option<&Listen>,
    ) -> Result<(), Fault> {
        let (ip, port) = (address.ip(), address.port());
        check_unicast(field, ip, Some(port))?;
        if matches!(address, SocketAddr::V6(v6) if v6.ip().is_unicast_link_local() && v6.scope_id() == 0)
        {
            let fix =
                format!(r#"add the interface's number from `ip link`, as in "[{ip}%2]:{port}""#);
            return Err(Fault::new(
                field,
                format!("{ip} is link-local and names no interface"),
                fix,
            ));
        }
        if let Some(listen) = listen {
            check_reachable(field, address, listen)?;
        }
        if field == "control" || self.rtcp_mux == Some(true) || !self.role.receives() {
            return Ok(());
        }
        let fix = "give the member another port, or set `rtcp_mux` to true";
        let Some(rtcp) = port.checked_add(1) else {
            return Err(Fault::new(
                field,
                format!("{address} leaves no port above it for RTCP"),
                fix,
            ));
        };
        let mut above = address;
        above.set_port(rtcp);
        let owner = listen.map_or(Ok(None), |listen| listen.owner_of(above));
        if let Some(own) = owner.map_err(|error| undecided(field, ip, &error))? {
            let cause = format!(
                "RTCP for {address} would go to port {rtcp}, the relay's own (it listens on {own})"
            );
            return Err(Fault::new(field, cause, fix));
        }
        Ok(())
    }

    fn check_via(&self, via: IpAddr, listen: Option<&Listen>) -> Result<(), Fault> {
        let refuse = |cause: String| {
            let fix =
                "write an address of this host that `video` under [listen] covers, or remove `via`";
            Err(Fault::new("via", cause, fix))
        };
        if via.is_ipv4() != self.video.is_ipv4() {
            return refuse(format!(
                "{via} cannot send to {}, which is {}",
                self.video,
                family(self.video.ip())
            ));
        }
        if via.is_unspecified() || group_address_kind(via).is_some() {
            return refuse(format!("{via} is not the address of one interface"));
        }
        let Some(listen) = listen else { return Ok(()) };
        for listener in &listen.video {
            if listens_on(listener.ip(), (via, 0).into())
                .map_err(|error| undecided("via", via, &error))?
            {
                return Ok(());
            }
        }
        refuse(format!("the relay does not listen on {via}"))
    }
}

pub(super) fn shared_address(field: &str, address: SocketAddr, other: &MemberId) -> Fault {
    let cause = format!(
        "member {:?} of this group already receives at {address}",
        other.as_str()
    );
    let fix = match field {
        "control" => "give each member its own address: it tells their messages apart",
        _ => r#"give each member its own address, or set `role` to "send_only" on one"#,
    };
    Fault::new(field, cause, fix)
}

/// All members of a group send under its `relay_ssrc`, so two with one key would repeat nonces.
pub(super) fn shared_key(other: &MemberId) -> Fault {
    let cause = format!("member {:?} of this group has the same key", other.as_str());
    let fix = "give each member its own, as from `openssl rand -base64 28`";
    Fault::new("control_key", cause, fix)
}

fn check_unicast(field: &str, ip: IpAddr, port: Option<u16>) -> Result<(), Fault> {
    if let Some(kind) =
        group_address_kind(ip).or(ip.is_unspecified().then_some("the wildcard address"))
    {
        return Err(Fault::new(
            field,
            format!("{ip} is {kind}"),
            "write the address of the member's own host",
        ));
    }
    if port == Some(0) {
        let fix = "write the member's port; a `source` with no port admits any";
        return Err(Fault::new(field, "port 0 carries no packets", fix));
    }
    Ok(())
}

/// The relay needs a socket of the member's family, and must not be the member itself.
/// Port 0, for a source that sends from any port, is never the relay's.
fn check_reachable(field: &str, address: SocketAddr, listen: &Listen) -> Result<(), Fault> {
    let ip = address.ip();
    let key = match field {
        "audio" | "audio_source" => "audio",
        "control" => "control",
        _ => "video",
    };
    if !listen
        .under(key)
        .iter()
        .any(|listener| serves_family(listener.ip(), ip))
    {
        let family = family(ip);
        let cause = format!("{ip} is {family}, and the relay has no {family} address for {key}");
        return Err(Fault::new(
            field,
            cause,
            format!("add an {family} address to `{key}` under [listen], which takes a list"),
        ));
    }
    if let Some(own) = listen
        .owner_of(address)
        .map_err(|error| undecided(field, ip, &error))?
    {
        let above = if listen.control.contains(&own) {
            ""
        } else {
            " and the port above"
        };
        let cause = format!("{address} is the relay's own address (it listens on {own}{above})");
        return Err(Fault::new(
            field,
            cause,
            "write the address of the camera or player, not of the relay",
        ));
    }
    Ok(())
}

fn undecided(field: &str, ip: IpAddr, error: &io::Error) -> Fault {
    let cause = format!("cannot tell whether {ip} belongs to this host: {error}");
    Fault::new(
        field,
        cause,
        "try again, or list the relay's addresses under [listen] in place of a wildcard",
    )
}

fn family(ip: IpAddr) -> &'static str {
    if ip.is_ipv4() { "IPv4" } else { "IPv6" }
}
