//! The secret that the nodes share, and how they make sure that it is the same.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::hmac;

use super::etcd::{self, Client, Compare, Op};
use crate::config::Confidential;

/// The secret itself, if no node has a `secret_file`.
const SECRET: &str = "secret";
/// Derived from the secret, of which it tells nothing.
const CHECK: &str = "secret-check";

#[derive(Clone)]
pub(crate) struct Secret(hmac::Key);

/// The secret as it is found in etcd or in `secret_file`.
#[derive(Clone, Debug)]
pub(crate) struct Agreed {
    pub secret: Secret,
    /// It cannot be read from etcd.
    pub is_private: bool,
    /// Its text, if no file has it.
    pub made: Option<Confidential>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SecretError {
    #[error(transparent)]
    Etcd(#[from] etcd::Error),
    #[error(
        "this node's secret is not the cluster's; give all nodes the same `secret_file` under [cluster]"
    )]
    Different,
    #[error("the cluster's nodes have a `secret_file`; give this one the same under [cluster]")]
    Missing,
    #[error("cannot make a secret: {0}")]
    Random(getrandom::Error),
}

impl Agreed {
    pub fn of_file(text: &Confidential) -> Self {
        Self {
            secret: Secret::new(&text.0),
            is_private: true,
            made: None,
        }
    }

    pub fn made(text: Confidential) -> Self {
        Self {
            secret: Secret::new(&text.0),
            is_private: false,
            made: Some(text),
        }
    }

    fn check(&self) -> Vec<u8> {
        STANDARD.encode(self.secret.derive(CHECK)).into()
    }

    /// Fails unless it is the cluster's. It becomes that if etcd knows of none.
    pub async fn confirm(&self, etcd: &Client) -> Result<(), SecretError> {
        loop {
            match etcd.get(CHECK).await? {
                Some(found) if found.value == self.check() => return Ok(()),
                Some(_) => return Err(SecretError::Different),
                None => self.propose(etcd).await?,
            }
        }
    }

    async fn propose(&self, etcd: &Client) -> Result<(), etcd::Error> {
        let mut ops = vec![Op::Put(CHECK.into(), self.check())];
        ops.extend((self.made.iter()).map(|text| Op::Put(SECRET.into(), text.0.clone())));
        let is_first = Compare::Modified(CHECK.into(), 0);
        etcd.txn(&[is_first], &ops).await.map(drop)
    }
}

impl Secret {
    pub fn new(bytes: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, bytes))
    }

    /// The cluster's secret. The first node sets it: to that of its `file`, else to the one that it
    /// has `kept` from an earlier run, else to a new one.
    pub async fn agree(
        etcd: &Client,
        file: Option<&Confidential>,
        kept: Option<&Confidential>,
    ) -> Result<Agreed, SecretError> {
        let mut agreed = match (file, kept) {
            (Some(text), _) => Agreed::of_file(text),
            (None, Some(text)) => Agreed::made(text.clone()),
            (None, None) => {
                let mut bytes = [0; 32];
                getrandom::fill(&mut bytes).map_err(SecretError::Random)?;
                Agreed::made(Confidential(STANDARD.encode(bytes).into()))
            }
        };
        let is_confirmed = match agreed.confirm(etcd).await {
            Err(SecretError::Different) if file.is_none() => false,
            other => other.map(|()| true)?,
        };
        let in_etcd = etcd.get(SECRET).await?;
        if !is_confirmed {
            agreed = Agreed::made(Confidential(in_etcd.ok_or(SecretError::Missing)?.value));
            agreed.confirm(etcd).await?;
        } else if in_etcd.is_some() {
            agreed.is_private = false;
        }
        Ok(agreed)
    }

    /// A key that is good for this purpose alone.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        let mut key = [0; 32];
        key.copy_from_slice(hmac::sign(&self.0, purpose.as_bytes()).as_ref());
        key
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}
