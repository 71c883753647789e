//! The `[group.direct]` table: a group that is also an off-network group.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::value::{Readable, bounded};
use super::{ControlKey, Fault, MemberId};
use crate::sys::socket::Multicast;

/// Each takes sockets on every worker.
pub(super) const MAX_DIRECT_GROUPS: usize = 16;
const MAX_USERS: usize = 256;
/// Where MONP goes (TS 24.281, 9.3.1.1).
const MONP_PORT: u16 = 8809;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Arbitration {
    /// One node decides for all in range.
    #[default]
    Single,
    /// Each node decides for itself.
    #[serde(rename = "self")]
    Own,
    /// The transmitter names who follows it.
    Seconds,
}

/// `docs/off-network.md` describes each key.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Direct {
    #[serde(deserialize_with = "Readable::read")]
    pub multicast: IpAddr,
    /// This host's address on the link.
    #[serde(deserialize_with = "Readable::read")]
    pub interface: IpAddr,
    pub user: MemberId,
    #[serde(default)]
    pub arbitration: Arbitration,
    /// With the list of seconds: how many users must acknowledge before this node transmits.
    #[serde(default, deserialize_with = "bounded::<_, _, 0, 255>")]
    pub min_acknowledgers: u8,
    /// With the list of seconds: who must acknowledge before this node transmits.
    #[serde(default)]
    pub required_acknowledgers: Vec<MemberId>,
    /// With the list of seconds: how long this node keeps the floor if another waits. 0 is no limit.
    #[serde(default, deserialize_with = "bounded::<_, _, 0, 65535>")]
    pub hold_limit_s: u16,
    /// Video's. Audio is two ports up and transmission control four.
    #[serde(
        default = "default_port",
        deserialize_with = "bounded::<_, _, 1024, 65530>"
    )]
    pub port: u16,
    /// A call is joined only once the user accepts it.
    #[serde(default)]
    pub ask_to_join: bool,
    /// A call in which nobody transmits for this long is released.
    #[serde(
        default = "default_inactivity",
        deserialize_with = "bounded::<_, _, 1, 65535>"
    )]
    pub inactivity_s: u16,
    /// Who may cancel another user's emergency, imminent peril or alert.
    #[serde(default)]
    pub may_cancel: Vec<MemberId>,
    /// Named in this user's alerts.
    pub organisation: Option<String>,
    /// If any are listed, messages from all others are ignored.
    #[serde(default)]
    pub users: Vec<MemberId>,
    /// The group's shared SRTCP key for transmission control.
    #[serde(default, deserialize_with = "Readable::read")]
    pub key: Option<ControlKey>,
}

fn default_inactivity() -> u16 {
    30
}

fn default_port() -> u16 {
    8810
}

impl Direct {
    /// With every other key at its default.
    pub fn new(multicast: Ipv4Addr, interface: Ipv4Addr, user: MemberId) -> Self {
        let table =
            serde_json::json!({ "multicast": multicast, "interface": interface, "user": user });
        serde_json::from_value(table).expect("the other keys have defaults")
    }

    pub fn video(&self) -> SocketAddr {
        (self.multicast, self.port).into()
    }

    pub fn audio(&self) -> SocketAddr {
        (self.multicast, self.port + 2).into()
    }

    /// Video's and audio's.
    pub(super) fn media(&self) -> [Multicast; 2] {
        [self.video(), self.audio()].map(|address| Multicast {
            address,
            interface: self.interface,
        })
    }

    pub fn control(&self) -> SocketAddr {
        (self.multicast, self.port + 4).into()
    }

    pub fn monp(&self) -> SocketAddr {
        (self.multicast, MONP_PORT).into()
    }

    /// What is wrong with the list of seconds, or with its keys under another approach.
    pub(super) fn seconds_faults(&self, max_transmitters: usize) -> Vec<Fault> {
        let required = &self.required_acknowledgers;
        let mut faults = Vec::new();
        if self.arbitration != Arbitration::Seconds {
            let keys = [
                ("min_acknowledgers", self.min_acknowledgers > 0),
                ("required_acknowledgers", !required.is_empty()),
                ("hold_limit_s", self.hold_limit_s > 0),
            ];
            for (key, _) in keys.into_iter().filter(|&(_, set)| set) {
                let cause = r#"has an effect only with arbitration = "seconds""#;
                faults.push(Fault::new(key, cause, "remove it"));
            }
            return faults;
        }
        if max_transmitters > 1 {
            let cause = format!(
                "the list of seconds has one floor, but max_transmitters is {max_transmitters}"
            );
            let fix = r#"set max_transmitters = 1, or choose "single" or "self""#;
            faults.push(Fault::new("arbitration", cause, fix));
        }
        if required.len() > MAX_USERS {
            let cause = format!("lists more than {MAX_USERS}");
            faults.push(Fault::new("required_acknowledgers", cause, "list fewer"));
        } else if !self.users.is_empty() {
            let others = || self.users.iter().filter(|user| **user != self.user);
            let ignored = |user: &&MemberId| **user != self.user && !self.users.contains(user);
            if let Some(user) = required.iter().find(ignored) {
                let cause = format!("{user} is not in users, so it is never heard");
                faults.push(Fault::new("required_acknowledgers", cause, "add it there"));
            }
            if usize::from(self.min_acknowledgers) > others().count() {
                let cause = format!("is more than the {} others in users", others().count());
                faults.push(Fault::new("min_acknowledgers", cause, "ask for fewer"));
            }
        }
        faults
    }

    pub(super) fn faults(&self) -> Vec<Fault> {
        let mut faults = Vec::new();
        if !(self.multicast.is_ipv4() && self.multicast.is_multicast()) {
            let cause = format!("{} is not an IPv4 multicast address", self.multicast);
            faults.push(Fault::new(
                "multicast",
                cause,
                "write one such as 239.255.10.1",
            ));
        }
        if !self.interface.is_ipv4()
            || self.interface.is_unspecified()
            || self.interface.is_multicast()
        {
            let cause = format!("{} is not an IPv4 address of one host", self.interface);
            faults.push(Fault::new(
                "interface",
                cause,
                "write this host's address on the link",
            ));
        }
        if (self.port..=self.port + 4).contains(&MONP_PORT) {
            let cause = format!(
                "the five ports from {} include {MONP_PORT}, which MONP takes",
                self.port
            );
            faults.push(Fault::new("port", cause, "choose another"));
        }
        if self.may_cancel.len() > MAX_USERS {
            faults.push(Fault::new(
                "may_cancel",
                format!("lists more than {MAX_USERS}"),
                "list fewer",
            ));
        }
        // It obeys the rules of an identifier.
        if self
            .organisation
            .as_ref()
            .is_some_and(|name| name.parse::<MemberId>().is_err())
        {
            faults.push(Fault::new(
                "organisation",
                "is not a name",
                "write 1 to 255 bytes without control characters",
            ));
        }
        if self.users.len() > MAX_USERS {
            faults.push(Fault::new(
                "users",
                format!("lists more than {MAX_USERS}"),
                "list fewer",
            ));
        }
        faults
    }
}
