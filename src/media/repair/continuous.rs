//! What continuous members get besides video: audio, and sender reports.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{BufMut, Bytes};

use super::emitter::{Emitter, Target, Tools};
use super::mapping::Mapping;
use crate::media::fan_out::Content;
use crate::policy::{GrantId, Splice};
use crate::sys::Engine;
use crate::wire::MediaKind;
use crate::wire::rtp::{self, Header};

/// Audio needs no keyframe, so the featured transmitter takes over with its next packet.
pub(super) fn send_audio<E: Engine>(
    mapping: &mut Option<(GrantId, Mapping)>,
    splice: &Splice,
    tools: &mut Tools<'_, '_, E>,
    emitter: &mut Emitter,
    target: Target<'_>,
    packets: &[Bytes],
) -> io::Result<()> {
    for packet in packets {
        let Some(header) = Header::parse(packet) else {
            continue;
        };
        mapping.take_if(|(_, mapping)| !mapping.holds(splice) || mapping.is_restart(&header));
        let take_over = || {
            let mapping = Mapping::resume(splice, MediaKind::Audio, header, tools.now)
                .unwrap_or_else(|| {
                    Mapping::take_over(splice, MediaKind::Audio, header, tools.now, 0)
                });
            (target.route.grant, mapping)
        };
        let (_, mapping) = mapping.get_or_insert_with(take_over);
        if let Some(header) = mapping.map(splice, header, rtp::payload(packet).len(), tools.now)
            && mapping.commit(splice)
        {
            emitter.emit(tools, target, packet.clone(), header)?;
        }
    }
    emitter.flush(tools, target)
}

/// Sends a report on the continuous stream in place of the transmitter's. Its other RTCP is left
/// out: a goodbye would stop the player.
pub(super) fn send_report<E: Engine>(
    mapping: &Mapping,
    splice: &Splice,
    tools: &mut Tools<'_, '_, E>,
    target: Target<'_>,
    content: Content,
    original: &[u8],
) -> io::Result<()> {
    let Some(&[_, 200, _, _, _, _, _, _, ref ntp @ .., t0, t1, t2, t3]) =
        original.first_chunk::<20>()
    else {
        return Ok(());
    };
    let report = tools.pool.write(|report| {
        report.put_slice(&[0x80, 200, 0, 6]);
        report.put_u32(splice.ssrc.0);
        report.put_slice(ntp);
        report.put_u32(mapping.timestamp(u32::from_be_bytes([t0, t1, t2, t3])));
        report.put_u32(splice.packets.load(Relaxed));
        report.put_u32(splice.octets.load(Relaxed));
        // One CNAME for video and audio, by which a player knows to synchronise them.
        report.put_slice(&[0x81, 202, 0, 4]);
        report.put_u32(splice.ssrc.0);
        report.put_slice(b"\x01\x07mcrelay\0\0\0");
    });
    let Some(report) = report else { return Ok(()) };
    let sent = tools.fan_out.deliver(
        target.delivery(content, std::slice::from_ref(&report)),
        tools.now,
    );
    tools.pool.release(report);
    sent
}
