//! Limits and settings of this process and its threads.

/// Lets the process open as many files as its hard limit allows: workers hold many sockets.
pub fn raise_file_limit() {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: both calls get a pointer to a live `rlimit`.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}

/// Stops the kernel from adding its default 50 µs to this thread's timeouts.
pub fn sharpen_timers() {
    // SAFETY: this prctl takes a number of nanoseconds and no pointer.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1_000 as libc::c_ulong) };
}

/// Returns freed memory to the kernel. Left alone, mimalloc does so only when it next has work.
pub fn release_freed_memory() {
    // SAFETY: it takes no pointer, and any thread may call it at any time.
    unsafe { libmimalloc_sys::mi_collect(true) };
}

/// Makes reading the terminal fail for a background job, where it would stop the whole process.
pub fn keep_running_in_background() {
    // SAFETY: ignoring a signal installs no handler and touches no memory.
    unsafe { libc::signal(libc::SIGTTIN, libc::SIG_IGN) };
}

/// Lowers this thread's priority, so that workers on its core come first.
pub fn give_way() {
    // SAFETY: it takes no pointer. On Linux it applies to the calling thread alone.
    unsafe { libc::nice(5) };
}

/// Sends a signal to another process, if it is still there.
pub fn signal(pid: u32, number: libc::c_int) {
    // 0 and below would name groups of processes.
    if let Ok(pid @ 1..) = libc::pid_t::try_from(pid) {
        // SAFETY: it takes two numbers and no pointer.
        unsafe { libc::kill(pid, number) };
    }
}
