//! Readers of single values, for `deserialize_with`. Each refusal says what to write instead.

use std::{
    fmt,
    marker::PhantomData,
    net::{IpAddr, SocketAddr},
    num::{NonZeroU8, NonZeroU32},
};

use serde::{
    Deserialize, Deserializer,
    de::{self, Unexpected, Visitor},
};

use crate::{
    policy::Source,
    wire::{Dscp, rtp::Ssrc},
};

/// A user's text as it may stand in a message: escaped, and cut short if long.
pub(super) fn quoted(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Reads a string through `parse`, whose error says what to write instead.
pub(super) fn text<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    wanted: &'static str,
    parse: fn(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    deserializer.deserialize_str(Text { wanted, parse })
}

struct Text<T> {
    wanted: &'static str,
    parse: fn(&str) -> Result<T, String>,
}

impl<T> Visitor<'_> for Text<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.wanted)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        (self.parse)(text).map_err(|wanted| E::invalid_value(Unexpected::Str(text), &&*wanted))
    }
}

/// Reads a whole number from `MIN` to `MAX`.
pub(super) fn bounded<
    'de,
    D: Deserializer<'de>,
    T: TryFrom<u64>,
    const MIN: u64,
    const MAX: u64,
>(
    deserializer: D,
) -> Result<T, D::Error> {
    struct Bounded<T, const MIN: u64, const MAX: u64>(PhantomData<T>);

    impl<T: TryFrom<u64>, const MIN: u64, const MAX: u64> Visitor<'_> for Bounded<T, MIN, MAX> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "a whole number from {MIN} to {MAX}")
        }

        fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
            let in_range = T::try_from(number)
                .ok()
                .filter(|_| (MIN..=MAX).contains(&number));
            in_range.ok_or_else(|| E::invalid_value(Unexpected::Unsigned(number), &self))
        }
    }

    deserializer.deserialize_u64(Bounded::<T, MIN, MAX>(PhantomData))
}

/// A type that has a reader here.
pub(super) trait Readable: Sized {
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error>;
}

/// Lets serde's own containers hold a [`Readable`].
struct Read<T>(T);

impl<'de, T: Readable> Deserialize<'de> for Read<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::read(deserializer).map(Self)
    }
}

impl<T: Readable> Readable for Option<T> {
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Option::<Read<T>>::deserialize(deserializer)?.map(|value| value.0))
    }
}

impl<T: Readable> Readable for Box<T> {
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::read(deserializer).map(Self::new)
    }
}

const ADDRESS: &str =
    r#"an IP address and a port, such as "192.0.2.7:5004" or "[2001:db8::7]:5004""#;

/// Turns an IPv4-mapped address into the IPv4 address that packets will be compared with.
fn socket_address(text: &str) -> Result<SocketAddr, String> {
    match text.trim().parse::<SocketAddr>() {
        Ok(mut address) => {
            address.set_ip(address.ip().to_canonical());
            Ok(address)
        }
        Err(_) => Err(wanted_address(text, ADDRESS)),
    }
}

fn wanted_address(text: &str, wanted: &str) -> String {
    if text.contains(|c: char| c.is_alphabetic() && !c.is_ascii_hexdigit()) {
        format!("{wanted}; names are not looked up")
    } else {
        wanted.to_owned()
    }
}

impl Readable for SocketAddr {
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        text(deserializer, ADDRESS, socket_address)
    }
}

/// One address, or a list of them.
impl Readable for Vec<SocketAddr> {
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct OneOrMany;

        impl<'de> Visitor<'de> for OneOrMany {
            type Value = Vec<SocketAddr>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{ADDRESS}, or a list of them")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
                Ok(vec![SocketAddr::read(de::value::StrDeserializer::new(
                    text,
                ))?])
            }

            fn visit_seq<A: de::SeqAccess<'de>>(
                self,
                mut list: A,
            ) -> Result<Self::Value, A::Error> {
                let mut addresses = Vec::new();
                while let Some(Read(address)) = list.next_element()? {
                    addresses.push(address);
                }
                Ok(addresses)
            }
        }

        deserializer.deserialize_any(OneOrMany)
    }
}

impl Readable for IpAddr {
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        const WANTED: &str = r#"an IP address without a port, such as "192.0.2.1""#;
        text(deserializer, WANTED, |text| {
            let ip: Self = text
                .trim()
                .parse()
                .map_err(|_| wanted_address(text, WANTED))?;
            Ok(ip.to_canonical())
        })
    }
}

impl Readable for Source {
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        const WANTED: &str =
            r#"an IP address with or without a port, such as "192.0.2.7" or "192.0.2.7:6000""#;
        text(deserializer, WANTED, |text| {
            text.trim()
                .parse()
                .map_err(|_| wanted_address(text, WANTED))
        })
    }
}

impl Readable for Ssrc {
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        u32::read(deserializer).map(Self)
    }
}

impl Readable for u32 {
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        bounded::<_, _, 0, { u32::MAX as u64 }>(deserializer)
    }
}

impl Readable for NonZeroU8 {
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(bounded::<_, _, 1, 255>(deserializer)?).ok_or_else(|| de::Error::custom("is 0"))
    }
}

/// A bit rate in kbit/s.
impl Readable for NonZeroU32 {
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(bounded::<_, _, 1, 10_000_000>(deserializer)?)
            .ok_or_else(|| de::Error::custom("is 0"))
    }
}

impl Readable for Dscp {
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(bounded::<_, _, 0, 63>(deserializer)?)
            .ok_or_else(|| de::Error::custom("is not a DSCP"))
    }
}
