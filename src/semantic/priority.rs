//! Keeps the model's thread from holding up the calls that share its core.

/// Lowers the calling thread's priority, so that an exact hit need not wait for an embedding to end.
///
/// Since Linux 6.12, a thread that wakes takes the core at once from one with a longer time slice,
/// provided that it has not used more than its fair share. So this thread asks for the longest
/// slice and a smaller share. It does not join the idle class, which would starve the model on a
/// busy machine.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "no crate in use wraps sched_setattr")]
pub fn lower() {
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: libc::SCHED_BATCH as u32,
        sched_flags: 0,
        sched_nice: rustix::process::getpriority_process(None)
            .unwrap_or(0)
            .saturating_add(10)
            .min(19),
        sched_priority: 0,
        // The longest slice that the kernel allows, in nanoseconds.
        sched_runtime: 100_000_000,
        sched_deadline: 0,
        sched_period: 0,
    };
    // SAFETY: the kernel only reads `size` bytes at the pointer, during the call. If it refuses,
    // the thread keeps its default scheduling.
    unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
}

#[cfg(not(target_os = "linux"))]
pub fn lower() {}
