//! Differentiated Services code points (RFC 2474).

use serde::{Deserialize, Serialize};

/// The six bits of an IP header that ask routers for a class of service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u8")]
pub struct Dscp(u8);

impl Dscp {
    /// AF41, the class that RFC 4594 gives to interactive video.
    pub const DEFAULT: Self = Self(34);

    pub const fn new(code_point: u8) -> Option<Self> {
        if code_point < 64 {
            Some(Self(code_point))
        } else {
            None
        }
    }

    pub fn get(self) -> u8 {
        self.0
    }

    /// The IPv4 type-of-service or IPv6 traffic-class octet, with the ECN bits clear.
    pub fn traffic_class(self) -> u8 {
        self.0 << 2
    }
}

impl Default for Dscp {
    fn default() -> Self {
        Self::DEFAULT
    }
}

impl TryFrom<u8> for Dscp {
    type Error = String;

    fn try_from(code_point: u8) -> Result<Self, String> {
        Self::new(code_point).ok_or_else(|| format!("a DSCP is 0 to 63, not {code_point}"))
    }
}
