//! A host that forbids io_uring.

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

/// Runs `start` where `io_uring_setup` gives `EPERM`, as under Docker's default profile.
pub fn with_io_uring_refused<T: Send>(start: impl FnOnce() -> T + Send) -> T {
    let filter = SeccompFilter::new(
        [(libc::SYS_io_uring_setup, Vec::new())].into(),
        SeccompAction::Allow,
        SeccompAction::Errno(libc::EPERM as u32),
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
