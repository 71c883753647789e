//! The SSRCs in the headers of control messages.

use crate::config::GroupId;
use crate::wire::Ssrc;

/// The SSRC that members put in their messages to this group: the relay's `mc_transmission_ssrc`.
///
/// It is the 32-bit FNV-1a hash of the identifier. Members keep it across restarts and upgrades of
/// the relay, so it must never change.
pub(crate) fn relay_ssrc(group: &GroupId) -> Ssrc {
    let step = |hash: u32, octet| (hash ^ u32::from(octet)).wrapping_mul(0x0100_0193);
    Ssrc(group.as_str().bytes().fold(0x811c_9dc5, step))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_is_the_published_one() {
        assert_eq!(relay_ssrc(&"foobar".parse().unwrap()), Ssrc(0xbf9c_f968));
    }
}
