//! A worker that hangs or dies fails `/healthz`.

use std::time::{Duration, Instant};

use nix::sys::{ptrace, wait};
use nix::unistd::Pid;

use crate::call::Call;
use crate::common::{Engine, Relay, wait_until, with_workers_killed_as_they_send};

fn health(relay: &Relay) -> u16 {
    relay.api.get("/healthz").status
}

fn a_worker_of(relay: &Relay) -> Pid {
    let stats = relay.thread_files("stat");
    let worker = stats.iter().find(|stat| stat.contains("(worker-")).unwrap();
    Pid::from_raw(worker.split(' ').next().unwrap().parse().unwrap())
}

#[test]
fn a_frozen_worker_fails_it_until_it_moves_and_an_idle_one_does_not() {
    let (idle, since) = (Relay::start(Engine::Auto), Instant::now());
    let mut call = Call::on(Relay::start(Engine::Auto), 1);
    let worker = a_worker_of(&call.relay);
    if let Err(refusal) = ptrace::seize(worker, ptrace::Options::empty()) {
        return crate::common::skip(&format!("this host refuses ptrace: {refusal}"));
    }
    ptrace::interrupt(worker).unwrap();
    wait::waitpid(worker, Some(wait::WaitPidFlag::__WALL)).unwrap();
    wait_until("a failed check", || {
        assert_eq!(health(&idle), 200);
        health(&call.relay) == 503 && since.elapsed() > Duration::from_secs(6)
    });
    ptrace::detach(worker, None).unwrap();
    wait_until("a passed check", || health(&call.relay) == 200);
    call.deliver_frame(3);
}

#[test]
fn a_killed_worker_fails_it() {
    with_workers_killed_as_they_send(|| {
        let mut call = Call::start(Engine::Sockets, 1);
        assert_eq!(health(&call.relay), 200);
        let frame = call.stream.frame(3);
        call.send(&frame);
        wait_until("a failed check", || health(&call.relay) == 503);
    });
}
