//! Hosts that forbid a system call.

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

/// Runs `start` where `io_uring_setup` gives `EPERM`, as under Docker's default profile.
pub fn with_io_uring_refused<T: Send>(start: impl FnOnce() -> T + Send) -> T {
    let refuse = SeccompAction::Errno(libc::EPERM as u32);
    with_filter(libc::SYS_io_uring_setup, refuse, start)
}

/// Only the workers of the `sockets` engine make this call.
pub fn with_workers_killed_as_they_send<T: Send>(start: impl FnOnce() -> T + Send) -> T {
    with_filter(libc::SYS_sendmmsg, SeccompAction::KillThread, start)
}

fn with_filter<T: Send>(call: i64, action: SeccompAction, start: impl FnOnce() -> T + Send) -> T {
    let filter = SeccompFilter::new(
        [(call, Vec::new())].into(),
        SeccompAction::Allow,
        action,
        std::env::consts::ARCH.try_into().unwrap(),
    );
    let program: BpfProgram = filter.unwrap().try_into().unwrap();
    // The filter stays with this one thread and the children that it starts.
    std::thread::scope(|scope| {
        let starter = scope.spawn(|| {
            seccompiler::apply_filter(&program).unwrap();
            start()
        });
        starter.join().unwrap()
    })
}
