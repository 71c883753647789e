//! Every packet sent to the relay shows up in its counters.

use crate::call::Call;
use crate::common::packets::receiver_report;
use crate::common::{Endpoint, Engine, Metrics, Stream};

crate::on_both_engines!(
    received_is_relayed_plus_dropped,
    the_kernels_socket_drops_are_counted,
);

fn received_is_relayed_plus_dropped(engine: Engine) {
    let mut call = Call::start(engine, 2);
    let (port, mut other) = (call.relay.video, Stream::new(8));
    call.send(&[vec![0; 3], other.packet(3000, true), receiver_report(1)]);
    call.viewers[0].send_all(&other.frame(4), port);
    Endpoint::new().send_all(&other.frame(5), port);
    call.deliver_frame(6);

    let all_seen = |now: &Metrics| now.relayed() + now.feedback() + now.all_dropped() >= 18;
    call.relay.metrics_when("all 18 packets", all_seen);
    let metrics = call.finish(6 * 2);
    assert_eq!(metrics.received(), 18);
    assert_eq!(
        (metrics.relayed(), metrics.feedback(), metrics.all_dropped()),
        (6, 1, 11)
    );
    let by_reason = [
        ("malformed", 1),
        ("too_large", 1),
        ("not_granted", 4),
        ("unknown_source", 5),
    ];
    for (reason, count) in by_reason {
        assert_eq!(metrics.dropped(reason), count, "{reason}");
    }
}

fn the_kernels_socket_drops_are_counted(engine: Engine) {
    const BURST: u64 = 500;
    let mut call = Call::tuned(engine, "receive_buffer_bytes = 65536", 1);
    let burst = call.stream.frame(BURST as usize);
    call.send_at_once(&burst);

    // No later packet comes to carry the news of the drops.
    let metrics = call.relay.metrics_when("the whole burst", |now| {
        now.relayed() + now.dropped("socket_overflow") >= BURST
    });
    let (relayed, overflow) = (metrics.relayed(), metrics.dropped("socket_overflow"));
    assert!(relayed > 0 && overflow > 0, "{relayed} and {overflow}");
    assert_eq!(relayed + overflow, BURST);
    call.expect(&burst[..relayed as usize]);

    call.deliver_frame(3);
    assert_eq!(call.finish(relayed + 3).all_dropped(), overflow);
}
