//! The name of a node of a cluster.

use std::{borrow::Borrow, fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use super::{Fault, value};

const MAX_BYTES: usize = 63;

/// Names a node: 1 to 63 ASCII letters, digits, dots, hyphens and underscores.
// A thin pointer, since each of up to a million members has one.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, ToSchema)]
#[schema(value_type = String)]
pub struct NodeName(Arc<Box<str>>);

/// Names stand in headers, metrics and etcd's keys as they are.
fn checked(text: &str) -> Result<NodeName, String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    match (1..=MAX_BYTES).contains(&text.len()) && text.bytes().all(is_plain) {
        true => Ok(NodeName(Arc::new(text.into()))),
        false => Err(format!(
            "a name of 1 to {MAX_BYTES} letters, digits, dots, hyphens and underscores"
        )),
    }
}

impl NodeName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for NodeName {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        checked(text).map_err(|wanted| Fault::wrong_value("node", value::quoted(text), wanted))
    }
}

impl<'de> Deserialize<'de> for NodeName {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        value::text(deserializer, "a node's name in quotes", checked)
    }
}

impl Borrow<str> for NodeName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
