//! What the nodes of a cluster talk through, and what they know of one another.

pub(crate) mod etcd;
pub(crate) mod link;
mod map;
mod secret;

pub(crate) use map::{Addresses, Epoch, Map, Post, Site};
pub(crate) use secret::{Agreed, Secret, SecretError};
