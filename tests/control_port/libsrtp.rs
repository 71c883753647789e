//! Our SRTCP against C libsrtp, which also checks the key derivation and the place of the MKI.

use std::process::Command;

use mcrelay::wire::Ssrc;
use mcrelay::wire::mcv::{Field, Kind, Message, VideoSsrcField};
use mcrelay::wire::srtcp::{Cipher, MASTER_LEN, ReplayWindow};

use crate::{hex, output_of};

#[test]
#[ignore = "needs a C compiler and libsrtp2-dev"]
fn libsrtp_reads_our_packets_and_we_read_its() {
    let directory = tempfile::tempdir().unwrap();
    let program = directory.path().join("peer");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/control_port/libsrtp.c");
    output_of(
        Command::new("cc")
            .args([source, "-lsrtp2", "-o"])
            .arg(&program),
    );

    let mut random = fastrand::Rng::with_seed(7714);
    let plain: Vec<_> = (0..40)
        .map(|len| {
            let mut message =
                Message::new(Kind::TransmissionRequest).with(Field::User("u".repeat(len * 6)));
            message.ssrc = Ssrc(0x1122_3344);
            message.encode(VideoSsrcField::Id23)
        })
        .collect();
    for mki in [&[][..], &[0x10, 2, 3, 4]] {
        let master: [u8; MASTER_LEN] = std::array::from_fn(|_| random.u8(..));
        let cipher = Cipher::new(&master, mki);
        let libsrtp = |verb: &str, packets: &[Vec<u8>]| -> Vec<Vec<u8>> {
            let mut command = Command::new(&program);
            command.args([verb, &hex(&master), &hex(mki)]);
            let text = output_of(command.args(packets.iter().map(|packet| hex(packet))));
            let octet = |pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap();
            text.lines()
                .map(|line| line.as_bytes().chunks(2).map(octet).collect())
                .collect()
        };

        // High indices with gaps, as after restarts of the relay.
        let indices = (0x4000_0000..).step_by(20_000);
        let ours = plain
            .iter()
            .zip(indices)
            .map(|(packet, index)| cipher.protect(packet, index).unwrap());
        assert_eq!(libsrtp("unprotect", &ours.collect::<Vec<_>>()), plain);

        let mut window = ReplayWindow::default();
        let theirs = libsrtp("protect", &plain);
        let opened = theirs
            .iter()
            .map(|packet| cipher.unprotect(packet, &mut window).unwrap());
        assert_eq!(opened.collect::<Vec<_>>(), plain);
    }
}
