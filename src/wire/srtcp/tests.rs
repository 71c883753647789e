use std::collections::BTreeSet;

use super::*;
use crate::wire::hex;

const PLAIN: &str = "81c8000d 4d617273 4e545031 4e545032 52545020 0000042a 0000e930 4c756e61
                     deadbeef deadbeef deadbeef deadbeef deadbeef";

fn open(cipher: &Cipher, packet: &[u8]) -> Result<Vec<u8>, Rejection> {
    cipher.unprotect(packet, &mut ReplayWindow::default())
}

/// The RFC's vectors start from the session key.
fn rfc_7714() -> Cipher {
    Cipher {
        gcm: Aes128Gcm::new(&Array::from_fn(|i| i as u8)),
        salt: *b"Quid pro quo",
        mki: Box::default(),
    }
}

#[test]
fn rfc_7714_17_1_encrypted() {
    let protected = hex(
        "81c8000d 4d617273 63e94885 dcdab67c a727d766 2f6b7e99 7ff5c0f7 6c06f32d c676a5f1
         730d6fda 4ce09b46 86303ded 0bb9275b c84aa458 96cf4d2f c5abf872 45d9eade 800005d4",
    );
    assert_eq!(rfc_7714().protect(&hex(PLAIN), 0x5d4).unwrap(), protected);
    assert_eq!(open(&rfc_7714(), &protected), Ok(hex(PLAIN)));
}

#[test]
fn rfc_7714_17_3_authenticated_only() {
    let tagged = hex(&format!(
        "{PLAIN} 841dd968 3dd78ec9 2ae58790 125f62b3 000005d4"
    ));
    assert_eq!(open(&rfc_7714(), &tagged), Ok(hex(PLAIN)));
}

#[test]
fn no_changed_or_shortened_packet_passes_or_moves_the_window() {
    let cipher = Cipher::new(&[7; MASTER_LEN], &[1, 2, 3, 4]);
    let protected = cipher.protect(&hex(PLAIN), 9).unwrap();
    let mut window = ReplayWindow::default();
    for bit in 0..protected.len() * 8 {
        let mut changed = protected.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        for bad in [&changed, &protected[..bit / 8], &protected[bit / 8 + 1..]] {
            assert_eq!(
                cipher.unprotect(bad, &mut window),
                Err(Rejection::NotAuthentic)
            );
        }
    }
    assert_eq!(cipher.unprotect(&protected, &mut window), Ok(hex(PLAIN)));
    assert_eq!(
        cipher.unprotect(&protected, &mut window),
        Err(Rejection::Replayed)
    );
}

#[test]
fn the_index_does_not_wrap() {
    assert!(rfc_7714().protect(&hex(PLAIN), MAX_INDEX).is_some());
    assert_eq!(rfc_7714().protect(&hex(PLAIN), MAX_INDEX + 1), None);
}

#[test]
fn the_window_agrees_with_a_list_of_everything_seen() {
    let mut random = fastrand::Rng::with_seed(3711);
    let (mut window, mut seen) = (ReplayWindow::default(), BTreeSet::new());
    for _ in 0..20_000 {
        let highest: u32 = seen.last().copied().unwrap_or(0);
        let ahead = if random.u8(..50) == 0 { 400 } else { 5 };
        let index = random.u32(highest.saturating_sub(140)..highest + ahead);
        let new = index + 128 > highest && seen.insert(index);
        assert_eq!(window.admit(index), new, "{index} after {highest}");
    }
}
