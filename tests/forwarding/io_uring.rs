//! Hosts that refuse or limit io_uring, and the ways in which a ring runs dry.

use crate::call::{Call, expect_no_helper_threads};
use crate::common::{Engine, Failure, Relay, Setup, with_io_uring_refused};

crate::on_both_engines!(
    a_burst_larger_than_the_buffer_ring_loses_nothing,
    no_work_moves_to_kernel_helper_threads,
);

fn start_with_io_uring_refused(engine: Engine) -> Result<Relay, Failure> {
    with_io_uring_refused(|| Setup::new(engine).try_start())
}

fn engine_reason(relay: &Relay) -> String {
    let status = relay.api.get("/v1/status").expect(200).json();
    assert_eq!(status["engine"], *relay.engine);
    status["engine_reason"].as_str().unwrap().into()
}

#[test]
fn auto_prefers_io_uring() {
    Engine::with_io_uring(|engine| assert_eq!(Relay::start(Engine::Auto).engine, engine.name()));
}

#[test]
fn auto_falls_back_on_eperm_and_says_why() {
    let relay = start_with_io_uring_refused(Engine::Auto).unwrap();
    assert_eq!(relay.engine, "sockets");
    let reason = engine_reason(&relay);
    assert!(reason.contains("not permitted"), "{reason}");
    assert!(relay.stderr().contains("not permitted"));
    Call::on(relay, 2).deliver_frame(8);
}

#[test]
fn insisting_on_io_uring_fails_clearly_on_eperm() {
    let Err(Failure { status, stderr }) = start_with_io_uring_refused(Engine::IoUring) else {
        panic!("the relay started without io_uring");
    };
    assert!(status.code().is_some_and(|code| code != 0), "{status}");
    for words in ["io_uring", "not permitted", "auto"] {
        assert!(stderr.contains(words), "{stderr}");
    }
}

/// Kernels differ in what they charge to the limit, so either engine may run. It must work.
#[test]
fn a_low_memlock_limit_never_stops_forwarding() {
    for kibibytes in [0, 64, 256, 512, 1024] {
        for zero_copy in [false, true] {
            // `ulimit` fails only where the limit is lower already. Root is exempt from it.
            let limited = format!("ulimit -l {kibibytes} 2>/dev/null; exec \"$@\"");
            let setup = Setup::new(Engine::Auto).workers(&format!("zero_copy = {zero_copy}"));
            let setup = setup.under(&["sh", "-c", &limited, "sh"]).unprivileged();
            let mut call = Call::on(setup.start(), 8);
            if call.relay.engine == "sockets" {
                let reason = engine_reason(&call.relay);
                assert!(reason.contains("os error"), "{reason}");
            }
            for _ in 0..5 {
                call.deliver_frame(40);
            }
            assert_eq!(call.finish(5 * 40 * 8).all_dropped(), 0);
        }
    }
}

fn a_burst_larger_than_the_buffer_ring_loses_nothing(engine: Engine) {
    let mut call = Call::tuned(engine, "packet_buffers = 16", 3);
    for _ in 0..5 {
        let keyframe = call.stream.frame(150);
        call.send_at_once(&keyframe);
        call.expect(&keyframe);
    }
    let metrics = call.finish(5 * 150 * 3);
    assert_eq!(metrics.all_dropped(), 0);
    assert!(metrics.get("mcrelay_receive_rearms_total") >= 5);
}

fn no_work_moves_to_kernel_helper_threads(engine: Engine) {
    let mut call = Call::start(engine, 20);
    for _ in 0..30 {
        call.deliver_frame(64);
        expect_no_helper_threads(&call.relay);
    }
}
