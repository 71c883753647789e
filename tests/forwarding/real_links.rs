//! Faults that loopback hides: neighbours, queues and MTUs.

use std::thread::sleep;
use std::time::Duration;

use crate::call::{Call, GROUP, expect_no_helper_threads};
use crate::common::namespace::run;
use crate::common::{Engine, Metrics, Setup, wait_until};
use crate::link::Link;

crate::on_both_engines!(
    #[ignore = "needs root and iproute2 for network namespaces"]
    members_silent_on_arp_starve_nobody,
    #[ignore = "needs root and iproute2 for network namespaces"]
    members_silent_on_arp_starve_nobody_under_capped_socket_buffers,
    #[ignore = "needs root and iproute2 for network namespaces"]
    silent_members_beyond_the_send_buffer_cause_counted_drops_that_end,
    #[ignore = "needs root and iproute2 for network namespaces"]
    a_full_send_buffer_keeps_order_and_counts_its_drops,
    #[ignore = "needs root and iproute2 for network namespaces"]
    segmentation_stops_only_on_the_path_that_refuses_it,
    #[ignore = "needs root and iproute2 for network namespaces"]
    a_member_with_no_route_is_counted_and_harms_nobody,
);

/// As much as the kernel keeps for one neighbour that does not answer.
const SMALL_SEND_BUFFER: &str = "send_buffer_bytes = 212992";

fn add_silent_members(call: &Call, count: u8) {
    for host in 100..100 + count {
        let silent = format!("10.99.0.{host}:6000").parse().unwrap();
        call.add_member(&format!("silent-{host}"), silent);
    }
}

fn live_members_lose_nothing_beside_silent_ones(link: &Link, setup: Setup, silent: u8) {
    let mut call = Call::on(setup.start(), 0);
    call.add_viewer(link.viewer("10.99.0.2"));
    add_silent_members(&call, silent);
    call.add_viewer(link.viewer("10.99.0.3"));
    // Long enough for the kernel to give up on the neighbours, after 3 s, and to ask again.
    for nth in 0..450 {
        call.deliver_frame(if nth % 50 == 49 { 64 } else { 8 });
        sleep(Duration::from_millis(10));
    }
    expect_no_helper_threads(&call.relay);

    // A member that comes back is served again.
    let returned = link.viewer("10.99.0.100");
    call.add_member("silent-100", returned.address());
    wait_until("the returned member to be served", || {
        call.deliver_frame(8);
        !returned.drain().is_empty()
    });
}

fn members_silent_on_arp_starve_nobody(engine: Engine) {
    Link::run(|link| live_members_lose_nothing_beside_silent_ones(link, link.setup(engine), 12));
}

/// `net.core.wmem_max` caps an ordinary user's sockets: 416 KiB on older kernels, 8 MiB on newer.
/// Fifty silent members hold 10 MiB, so one socket is too small under either.
fn members_silent_on_arp_starve_nobody_under_capped_socket_buffers(engine: Engine) {
    Link::run(|link| {
        live_members_lose_nothing_beside_silent_ones(link, link.setup(engine).unprivileged(), 50);
    });
}

/// The stated limit: once silent members hold all of `send_buffer_bytes`, live ones lose too.
fn silent_members_beyond_the_send_buffer_cause_counted_drops_that_end(engine: Engine) {
    Link::run(|link| {
        let setup = link.setup(engine).unprivileged().workers(SMALL_SEND_BUFFER);
        let mut call = Call::on(setup.start(), 0);
        call.add_viewer(link.viewer("10.99.0.2"));
        add_silent_members(&call, 4);
        let keyframe = call.stream.frame(100);
        call.send(&keyframe);
        let all_judged = |now: &Metrics| now.sent() + now.dropped("send_buffer_full") == 100 * 5;
        let metrics = call.relay.metrics_when("every replica", all_judged);
        assert!(metrics.dropped("send_buffer_full") > 0);

        for host in 100..104 {
            let member = format!("/v1/groups/{GROUP}/members/silent-{host}");
            call.relay.api.delete(&member).expect_success();
        }
        wait_until("the kernel to give up on them", || {
            !run("ip neighbour show dev near").contains("INCOMPLETE")
        });
        call.viewers[0].drain();
        call.deliver_frame(64);
    });
}

fn a_full_send_buffer_keeps_order_and_counts_its_drops(engine: Engine) {
    Link::run(|link| {
        let mut call = Call::on(link.setup(engine).workers(SMALL_SEND_BUFFER).start(), 0);
        call.add_viewer(link.viewer("10.99.0.2"));
        call.deliver_frame(1);
        // The queue is longer than the send buffer, so only the relay ever drops.
        run("tc qdisc add dev near root tbf rate 8mbit burst 80kb limit 50mb");
        let mut offered = Vec::new();
        for _ in 0..8 {
            // Each burst is more than the send buffer holds, and finds it partly drained.
            let burst: Vec<_> = (0..80).flat_map(|_| call.stream.frame(8)).collect();
            call.send_at_once(&burst);
            offered.extend(burst);
            sleep(Duration::from_millis(50));
        }

        let total = 1 + offered.len() as u64;
        let all_judged = |now: &Metrics| now.sent() + now.all_dropped() == total;
        let metrics = call.relay.metrics_when("every replica", all_judged);
        assert!(metrics.dropped("send_buffer_full") > 0);
        assert_eq!(metrics.dropped("send_buffer_full"), metrics.all_dropped());
        let mut later = offered.iter();
        for _ in 1..metrics.sent() {
            let packet = call.viewers[0].receive();
            assert!(later.any(|next| *next == packet), "a packet came late");
        }
        expect_no_helper_threads(&call.relay);
        call.deliver_frame(8);
        call.finish(metrics.sent() + 8);
    });
}

fn segmentation_stops_only_on_the_path_that_refuses_it(engine: Engine) {
    Link::run(|link| {
        let mut call = Call::on(link.setup(engine).start(), 0);
        for ip in ["10.99.0.2", "10.99.0.3", "10.99.0.4"] {
            call.add_viewer(link.viewer(ip));
        }
        call.deliver_frame(1);
        run("ip route add 10.99.0.3/32 dev near mtu lock 1000");

        // Small packets follow the refused send, and must not overtake its second try.
        let mut burst = call.stream.frame(8);
        burst.extend(call.stream.frame_of(&[500, 500, 600]));
        burst.extend(call.stream.frame(8));
        call.send_at_once(&burst);
        call.expect(&burst);
        let before = call.finish((1 + 19) * 3);

        let frame = call.stream.frame(8);
        call.send_at_once(&frame);
        call.expect(&frame);
        let after = call.finish((1 + 19 + 8) * 3);
        let rise = |name| after.get(name) - before.get(name);
        assert!(before.get("mcrelay_segmentation_fallbacks_total") > 0);
        assert_eq!(rise("mcrelay_segmentation_fallbacks_total"), 0);
        assert_eq!(rise("mcrelay_segmented_sends_total"), 2);
        assert_eq!(after.all_dropped(), 0);
    });
}

fn a_member_with_no_route_is_counted_and_harms_nobody(engine: Engine) {
    Link::run(|link| {
        let mut call = Call::on(link.setup(engine).start(), 0);
        call.add_viewer(link.viewer("10.99.0.2"));
        call.add_member("lost", "10.98.0.2:6000".parse().unwrap());
        call.add_viewer(link.viewer("10.99.0.3"));
        for _ in 0..20 {
            call.deliver_frame(8);
        }
        call.relay.expect_dropped("send_failed", 20 * 8);
        call.finish(20 * 8 * 2);
    });
}
