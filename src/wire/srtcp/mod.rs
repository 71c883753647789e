//! SRTCP (RFC 3711 3.4) with AEAD_AES_128_GCM (RFC 7714 9), as TS 33.180 protects control messages.
//!
//! ```text
//! | header, SSRC: 8 | ciphertext | tag: 16 | E flag, index: 4 | MKI, if any |
//! ```

mod replay;

#[cfg(test)]
mod tests;

use aes::Aes128;
use aes::cipher::{Array, BlockCipherEncrypt, KeyInit};
use aes_gcm::{AeadInOut, Aes128Gcm};

pub use replay::ReplayWindow;

const KEY_LEN: usize = 16;
const SALT_LEN: usize = 12;
/// Octets of a master key followed by its salt.
pub const MASTER_LEN: usize = KEY_LEN + SALT_LEN;
/// The index has 31 bits and must not wrap.
pub const MAX_INDEX: u32 = ENCRYPTED - 1;

const HEADER_LEN: usize = 8;
const TAG_LEN: usize = 16;
const ENCRYPTED: u32 = 1 << 31;
const KEY_LABEL: u8 = 3;
const SALT_LABEL: u8 = 5;

/// Why a packet was not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("not protected with this key and MKI")]
    NotAuthentic,
    #[error("seen before, or too old to tell")]
    Replayed,
}

/// The session key of one master key. It holds no counters, so it serves both directions.
#[derive(Clone)]
pub struct Cipher {
    gcm: Aes128Gcm,
    salt: [u8; SALT_LEN],
    mki: Box<[u8]>,
}

impl Cipher {
    /// Derives the session key (RFC 3711 4.3, at rate 0). An empty `mki` means none is carried.
    pub fn new(master: &[u8; MASTER_LEN], mki: &[u8]) -> Self {
        let (key, salt) = master.split_at(KEY_LEN);
        let prf = Aes128::new(&Array::from_fn(|i| key[i]));
        // Each value fits the first block of the key stream. The PRF wants 14 octets of salt:
        // as in libsrtp, the two missing ones are zeros at the end.
        let derive = |label: u8| {
            let mut block = Array::from([0; 16]);
            block[..SALT_LEN].copy_from_slice(salt);
            block[7] ^= label;
            prf.encrypt_block(&mut block);
            block
        };
        let session_salt = derive(SALT_LABEL);
        Self {
            gcm: Aes128Gcm::new(&derive(KEY_LABEL)),
            salt: std::array::from_fn(|i| session_salt[i]),
            mki: mki.into(),
        }
    }

    /// Encrypts an RTCP packet. `None` if it lacks a header or `index` exceeds [`MAX_INDEX`].
    ///
    /// Two packets under one key with the same SSRC and index give away their contents and let
    /// others forge packets. The caller must rule that out, across restarts too.
    pub fn protect(&self, packet: &[u8], index: u32) -> Option<Vec<u8>> {
        let header = packet.first_chunk().filter(|_| index <= MAX_INDEX)?;
        let trailer = (ENCRYPTED | index).to_be_bytes();
        let mut protected = packet.to_vec();
        let tag = self.gcm.encrypt_inout_detached(
            &self.nonce(header, index).into(),
            &[&header[..], &trailer].concat(),
            (&mut protected[HEADER_LEN..]).into(),
        );
        protected.extend(tag.ok()?.iter().chain(&trailer).chain(&self.mki));
        Some(protected)
    }

    /// The RTCP packet inside. `window` belongs to the packet's SSRC and moves only on success.
    pub fn unprotect(
        &self,
        packet: &[u8],
        window: &mut ReplayWindow,
    ) -> Result<Vec<u8>, Rejection> {
        let (plain, index) = self.open(packet).ok_or(Rejection::NotAuthentic)?;
        window
            .admit(index)
            .then_some(plain)
            .ok_or(Rejection::Replayed)
    }

    fn open(&self, packet: &[u8]) -> Option<(Vec<u8>, u32)> {
        let (rest, trailer) = packet.strip_suffix(&*self.mki)?.split_last_chunk()?;
        let (content, tag) = rest.split_last_chunk::<TAG_LEN>()?;
        let header = content.first_chunk()?;
        let word = u32::from_be_bytes(*trailer);
        let index = word & MAX_INDEX;
        // Without the E flag the whole packet is in the clear, and still authenticated.
        let clear = if word & ENCRYPTED == 0 {
            content.len()
        } else {
            HEADER_LEN
        };
        let mut plain = content.to_vec();
        let verdict = self.gcm.decrypt_inout_detached(
            &self.nonce(header, index).into(),
            &[&content[..clear], trailer].concat(),
            (&mut plain[clear..]).into(),
            &(*tag).into(),
        );
        verdict.ok().map(|()| (plain, index))
    }

    /// RFC 7714 9.1.
    fn nonce(&self, header: &[u8; HEADER_LEN], index: u32) -> [u8; SALT_LEN] {
        let mut nonce = [0; SALT_LEN];
        nonce[2..6].copy_from_slice(&header[4..]);
        nonce[8..].copy_from_slice(&index.to_be_bytes());
        std::array::from_fn(|i| nonce[i] ^ self.salt[i])
    }
}
