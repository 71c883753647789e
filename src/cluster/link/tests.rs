use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex, join, sink};

use super::{Credentials, Failure, Purpose, Sealed};
use crate::cluster::Secret;

fn node(name: &str, secret: &str) -> Credentials {
    Credentials::new(name.parse().unwrap(), &Secret::new(secret.as_bytes()))
}

/// What `b` makes of a dialler that is looking for `wanted`.
async fn refusal(dialler: Credentials, wanted: &str) -> Option<Failure> {
    let ((near, far), wanted) = (duplex(64), wanted.parse().unwrap());
    let acceptor = node("b", "secret");
    let (dialled, accepted) = tokio::join!(
        dialler.dial(near, &wanted, Purpose::Link),
        acceptor.accept(far)
    );
    assert_eq!(dialled.is_ok(), accepted.is_ok());
    accepted.err()
}

#[tokio::test]
async fn only_the_right_secret_and_names_pass() {
    assert_eq!(refusal(node("a", "secret"), "b").await, None);
    assert_eq!(
        refusal(node("a", "other"), "b").await,
        Some(Failure::Secret)
    );
    assert_eq!(refusal(node("a", "secret"), "c").await, Some(Failure::Name));
    assert_eq!(refusal(node("b", "secret"), "b").await, Some(Failure::Name));
}

#[tokio::test]
async fn bytes_cross_whole_however_they_are_cut() {
    let ((near, far), name) = (duplex(7), "b".parse().unwrap());
    let (a, b) = (node("a", "secret"), node("b", "secret"));
    let sent: Vec<u8> = (0..40_000_u32).map(|n| (n % 251) as u8).collect();
    let send = async {
        let mut near = a.dial(near, &name, Purpose::Requests).await.unwrap();
        near.write_all(&sent).await.unwrap();
        near.shutdown().await.unwrap();
    };
    let receive = async {
        let (peer, purpose, mut far) = b.accept(far).await.unwrap();
        assert_eq!((peer.as_str(), purpose), ("a", Purpose::Requests));
        let mut received = Vec::new();
        far.read_to_end(&mut received).await.unwrap();
        received
    };
    assert_eq!(tokio::join!(send, receive).1, sent);
}

#[tokio::test]
async fn a_recorded_handshake_is_worthless() {
    let (a, b, name) = (
        node("a", "secret"),
        node("b", "secret"),
        "b".parse().unwrap(),
    );
    let ((near, mut tap_near), (far, mut tap_far)) = (duplex(256), duplex(256));
    let tap = async {
        let (mut recorded, mut turn) = (Vec::new(), [0; 256]);
        let hello = tap_near.read(&mut turn).await.unwrap();
        recorded.extend_from_slice(&turn[..hello]);
        tap_far.write_all(&recorded).await.unwrap();
        let reply = tap_far.read(&mut turn).await.unwrap();
        tap_near.write_all(&turn[..reply]).await.unwrap();
        let proof = tap_near.read(&mut turn).await.unwrap();
        tap_far.write_all(&turn[..proof]).await.unwrap();
        [&recorded, &turn[..proof]].concat()
    };
    let (_, accepted, recorded) =
        tokio::join!(a.dial(near, &name, Purpose::Link), b.accept(far), tap);
    assert!(accepted.is_ok());
    let replayed = b.accept(join(&recorded[..], sink())).await;
    assert_eq!(replayed.err(), Some(Failure::Secret));
    for at in 0..recorded.len() {
        let mut changed = recorded.clone();
        changed[at] ^= 0x80;
        assert!(b.accept(join(&changed[..], sink())).await.is_err());
    }
}

#[tokio::test]
async fn records_are_unreadable_and_open_only_as_they_were_sent() {
    let (there, back) = ([1; 32], [2; 32]);
    let mut wire = Vec::new();
    let mut sender = Sealed::new(&mut wire, &there, &back);
    for word in [b"first", b"other"] {
        sender.write_all(word).await.unwrap();
    }
    sender.flush().await.unwrap();
    let open = async |wire: &[u8], key: &[u8]| -> io::Result<String> {
        let mut text = String::new();
        Sealed::new(wire, &back, key)
            .read_to_string(&mut text)
            .await?;
        Ok(text)
    };
    assert!(!wire.windows(5).any(|bytes| bytes == b"first"));
    assert_eq!(open(&wire, &there).await.unwrap(), "firstother");
    assert!(open(&wire, &back).await.is_err());
    let (first, second) = wire.split_at(wire.len() / 2);
    assert!(open(second, &there).await.is_err());
    assert!(open(&[first, first].concat(), &there).await.is_err());
    for at in 0..wire.len() {
        let mut changed = wire.clone();
        changed[at] ^= 1;
        assert!(open(&changed, &there).await.is_err(), "octet {at}");
    }
}
