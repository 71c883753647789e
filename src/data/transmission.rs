//! Transmission control: steps 3 to 5 of clauses 7.6.2.2 to 7.6.2.4.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Envelope, Target};
use crate::config::{Alias, Fault, MemberId};

/// The control indication types of table 7.6.2.1.1-1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Indication {
    NoPermission,
    NoAffiliatedMembers,
    SizeExceeded,
    TimeExceeded,
    Queued,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = DataKind)]
pub(crate) enum Kind {
    Message,
    File,
}

/// Why transmission control turned a request down.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Rejection {
    pub indication: Indication,
    /// The code of TS 24.282's Warning header that comes closest.
    pub warning_code: u16,
    pub fault: Fault,
}

/// What a user's profile allows.
#[derive(Default)]
pub(crate) struct Sender {
    pub may_send: bool,
    pub max_message_bytes: u64,
    pub max_file_bytes: u64,
    pub max_time: Duration,
    pub active_aliases: Vec<Alias>,
}

/// Whom a request's target stands for.
pub(crate) enum Audience {
    User(MemberId),
    Group {
        lossless: bool,
        /// Each with whether it is affiliated.
        members: Vec<(MemberId, bool)>,
    },
}

fn reject(indication: Indication, warning_code: u16, fault: Fault) -> Rejection {
    Rejection {
        indication,
        warning_code,
        fault,
    }
}

fn code_for(target: &Target, group: u16, one_to_one: u16) -> u16 {
    target.group().map_or(one_to_one, |_| group)
}

impl Sender {
    /// Whether the user may send at all, and under the alias that it gives.
    pub fn check_permission(&self, envelope: &Envelope) -> Result<(), Rejection> {
        let from = envelope.from.as_str();
        if !self.may_send {
            let cause = format!("{from:?} has no permission to transmit data");
            let fix = "send as a group's member, or as a user whose profile has `may_send_data`";
            let fault = Fault::new("from", cause, fix);
            return Err(reject(Indication::NoPermission, 200, fault));
        }
        match &envelope.alias {
            Some(alias) if !self.active_aliases.contains(alias) => {
                let alias = alias.as_str();
                let cause = format!("{alias:?} is not an active functional alias of {from:?}");
                let fault = Fault::new("alias", cause, "activate it first, or leave it out");
                let code = code_for(&envelope.target, 201, 229);
                Err(reject(Indication::NoPermission, code, fault))
            }
            _ => Ok(()),
        }
    }

    pub fn check_size(&self, target: &Target, kind: Kind, bytes: u64) -> Result<(), Rejection> {
        let (field, key, limit, code) = match kind {
            Kind::Message => {
                let code = code_for(target, 217, 218);
                ("text", "max_short_data_bytes", self.max_message_bytes, code)
            }
            Kind::File => {
                let code = code_for(target, 208, 202);
                ("body", "max_file_bytes", self.max_file_bytes, code)
            }
        };
        if bytes <= limit {
            return Ok(());
        }
        let cause = format!("is larger than the {limit} bytes that the sender may transmit");
        let fix = format!("send less, or raise `{key}` in the user's profile");
        let fault = Fault::new(field, cause, fix);
        Err(reject(Indication::SizeExceeded, code, fault))
    }

    /// For a transmission that has lasted longer than `max_time`.
    pub fn out_of_time(&self, target: &Target) -> Rejection {
        let seconds = self.max_time.as_secs();
        let cause = format!("took longer than the {seconds} seconds that the sender may transmit");
        let fix = "send less, or raise `max_transmit_s` in the user's profile";
        let (code, fault) = (code_for(target, 208, 202), Fault::new("body", cause, fix));
        reject(Indication::TimeExceeded, code, fault)
    }
}

impl Rejection {
    /// For a transmission that has sent nothing for `silence`.
    pub fn stalled(target: &Target, silence: Duration) -> Self {
        let cause = format!("stopped arriving for {} seconds", silence.as_secs());
        let fault = Fault::new("body", cause, "send the file again");
        reject(Indication::TimeExceeded, code_for(target, 208, 202), fault)
    }

    /// For a message that is too large to be read, whoever sends it.
    pub fn oversized(limit: usize) -> Self {
        let cause = format!("is larger than {limit} bytes");
        let fault = Fault::new("body", cause, "send it as a file");
        reject(Indication::SizeExceeded, 203, fault)
    }
}

impl Audience {
    /// Who gets what `from` sends.
    pub fn recipients(self, from: &MemberId) -> Result<Vec<MemberId>, Rejection> {
        let (lossless, members) = match self {
            Self::User(user) => return Ok(vec![user]),
            Self::Group { lossless, members } => (lossless, members),
        };
        let refuse = |code, how, fix| {
            let cause = format!("{:?} is not {how} the group", from.as_str());
            let fault = Fault::new("from", cause, fix);
            Err(reject(Indication::NoPermission, code, fault))
        };
        match members.iter().find(|(member, _)| member == from) {
            None => return refuse(116, "a member of", "add the member first"),
            Some((_, false)) => return refuse(120, "affiliated to", "affiliate first"),
            Some((_, true)) => {}
        }
        let recipients: Vec<_> = (members.into_iter())
            .filter(|(member, affiliated)| member != from && (lossless || *affiliated))
            .map(|(member, _)| member)
            .collect();
        if recipients.is_empty() {
            let cause = "has no affiliated member besides the sender";
            let fault = Fault::new("group", cause, "send again when another has affiliated");
            return Err(reject(Indication::NoAffiliatedMembers, 198, fault));
        }
        Ok(recipients)
    }
}
