//! The SSRCs in the headers of control messages.

use super::{Fault, GroupId, Member};
use crate::wire::Ssrc;

/// The SSRC that members put in their messages to this group: the relay's `mc_transmission_ssrc`.
///
/// It is the 32-bit FNV-1a hash of the identifier. Members keep it across restarts and upgrades of
/// the relay, so it must never change.
pub(crate) fn relay_ssrc(group: &GroupId) -> Ssrc {
    let step = |hash: u32, octet| (hash ^ u32::from(octet)).wrapping_mul(0x0100_0193);
    Ssrc(group.as_str().bytes().fold(0x811c_9dc5, step))
}

/// The SSRC in the relay's messages to a member.
pub(crate) fn member_ssrc(group: &GroupId, member: &Member) -> Ssrc {
    member.control_ssrc.unwrap_or(Ssrc(!relay_ssrc(group).0))
}

/// Both directions share a member's key, so they must not share an SSRC.
pub(crate) fn check_control_ssrc(group: &GroupId, member: &Member) -> Option<Fault> {
    (member.control_key.is_some() && member.control_ssrc == Some(relay_ssrc(group))).then(|| {
        let cause = "is the group's `relay_ssrc`, and with a key each direction needs its own SSRC";
        Fault::new(
            "control_ssrc",
            cause,
            "choose another number, or leave it out",
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_is_the_published_one() {
        assert_eq!(relay_ssrc(&"foobar".parse().unwrap()), Ssrc(0xbf9c_f968));
    }
}
