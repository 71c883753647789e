//! A value in etcd: its version, a random nonce, and JSON under AES-256-GCM. The row's key is
//! authenticated with it, so a value is good in no other row.

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cluster::Secret;

const VERSION: u8 = 1;
const NONCE_BYTES: usize = 12;

pub(super) struct Seal(Aes256Gcm);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Unreadable {
    #[error("its value in etcd comes from a newer mcrelay")]
    Newer,
    #[error("its value in etcd is damaged, or was not written with the cluster's secret")]
    Damaged,
}

impl Seal {
    pub fn new(secret: &Secret) -> Self {
        Self(Aes256Gcm::new(&secret.derive("definitions").into()))
    }

    pub fn close(&self, key: &str, value: &impl Serialize) -> Vec<u8> {
        let mut nonce = [0; NONCE_BYTES];
        getrandom::fill(&mut nonce).expect("a node has had random numbers to join its cluster");
        let mut text = serde_json::to_vec(value).expect("rows have only text for keys");
        (self
            .0
            .encrypt_in_place(&nonce.into(), key.as_bytes(), &mut text))
        .expect("a row is far shorter than GCM allows");
        [&[VERSION][..], &nonce, &text].concat()
    }

    pub fn open<T: DeserializeOwned>(&self, key: &str, value: &[u8]) -> Result<T, Unreadable> {
        let (nonce, text) = match value.split_first() {
            Some((&VERSION, rest)) => rest.split_first_chunk::<NONCE_BYTES>(),
            Some((2.., _)) => return Err(Unreadable::Newer),
            _ => None,
        }
        .ok_or(Unreadable::Damaged)?;
        let mut text = text.to_vec();
        (self
            .0
            .decrypt_in_place(&(*nonce).into(), key.as_bytes(), &mut text))
        .map_err(|_| Unreadable::Damaged)?;
        // It is as some node wrote it. The error's own words could quote a member's key.
        serde_json::from_slice(&text).map_err(|_| Unreadable::Newer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_in_its_row_and_under_its_secret() {
        let seal = Seal::new(&Secret::new(b"one"));
        let value = seal.close("a", &7);
        assert_eq!(seal.open("a", &value), Ok(7));
        assert_ne!(seal.close("a", &7), value);
        let damaged = Err::<u8, _>(Unreadable::Damaged);
        assert_eq!(seal.open("b", &value), damaged);
        assert_eq!(Seal::new(&Secret::new(b"two")).open("a", &value), damaged);
        for length in 0..value.len() {
            assert_eq!(seal.open("a", &value[..length]), damaged);
        }
        assert_eq!(seal.open::<String>("a", &value), Err(Unreadable::Newer));
        assert_eq!(seal.open::<u8>("a", &[2, 0]), Err(Unreadable::Newer));
    }
}
