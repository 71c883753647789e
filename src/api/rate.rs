//! Limits how often each client does something.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

/// Clients past this many are not limited: refusing them would let a crowd lock everyone out.
const MAX_CLIENTS: usize = 16_384;
/// Keeps a full table from being searched for every request.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Where a connection comes from. One IPv6 host can use a whole /64, which so counts as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct ClientAddress(IpAddr);

impl From<IpAddr> for ClientAddress {
    fn from(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        })
    }
}

/// A token bucket for each client, kept as the time at which it is full again.
pub(super) struct Buckets<K> {
    period: Duration,
    full_at: HashMap<K, Instant>,
    swept: Option<Instant>,
}

impl<K: Hash + Eq> Buckets<K> {
    pub fn per(period: Duration) -> Self {
        Self {
            period,
            full_at: HashMap::new(),
            swept: None,
        }
    }

    /// Takes one of `limit` in each period, all of which may come at once. The error is how long
    /// the client has to wait.
    pub fn take(&mut self, client: K, limit: u32, now: Instant) -> Result<(), Duration> {
        if self.full_at.len() >= MAX_CLIENTS && !self.full_at.contains_key(&client) {
            if self.swept.is_none_or(|swept| now >= swept + SWEEP_INTERVAL) {
                self.full_at.retain(|_, full_at| *full_at > now);
                self.swept = Some(now);
            }
            if self.full_at.len() >= MAX_CLIENTS {
                return Ok(());
            }
        }
        let full_at = self.full_at.entry(client).or_insert(now);
        let (after, latest) = (now.max(*full_at) + self.period / limit, now + self.period);
        if after > latest {
            return Err(after - latest);
        }
        *full_at = after;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_burst_passes_and_the_wait_that_is_named_suffices() {
        let (mut buckets, start) = (Buckets::per(SECOND), Instant::now());
        for _ in 0..4 {
            assert_eq!(buckets.take("a", 4, start), Ok(()));
        }
        assert_eq!(buckets.take("a", 4, start), Err(SECOND / 4));
        assert_eq!(buckets.take("b", 4, start), Ok(()));
        assert_eq!(buckets.take("a", 4, start + SECOND / 4), Ok(()));
        assert!(buckets.take("a", 4, start + SECOND / 4).is_err());
    }

    #[test]
    fn a_crowd_neither_grows_the_table_nor_locks_anyone_out() {
        let (mut buckets, start) = (Buckets::per(SECOND), Instant::now());
        assert!((0..2 * MAX_CLIENTS).all(|client| buckets.take(client, 1, start).is_ok()));
        assert_eq!(buckets.full_at.len(), MAX_CLIENTS);
        assert_eq!(buckets.take(usize::MAX, 1, start + SECOND), Ok(()));
        assert_eq!(buckets.full_at.len(), 1);
    }

    #[test]
    fn an_ipv6_network_is_one_client_and_mapped_addresses_are_many() {
        let of = |text: &str| ClientAddress::from(text.parse::<IpAddr>().unwrap());
        assert_eq!(of("2001:db8::1"), of("2001:db8::ffff:2"));
        assert_ne!(of("2001:db8::1"), of("2001:db8:0:1::1"));
        assert_ne!(of("::ffff:192.0.2.1"), of("::ffff:192.0.2.2"));
    }
}
