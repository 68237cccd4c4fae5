//! Having the C library's allocator give large blocks back.

/// After it has freed one large block, glibc keeps those of up to 32 MiB for reuse. With messages of
/// several megabytes that took the process past twice its memory budget. Fixed thresholds turn it off.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code)]
pub(crate) fn return_large_blocks() {
    const MIB: libc::c_int = 1024 * 1024;
    for (parameter, bytes) in [(libc::M_MMAP_THRESHOLD, MIB), (libc::M_TRIM_THRESHOLD, 4 * MIB)] {
        // SAFETY: `mallopt` takes two integers and no pointer, and these values are in its documented
        // ranges. It sets them under the allocator's lock, and they affect only later calls.
        unsafe { libc::mallopt(parameter, bytes) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub(crate) fn return_large_blocks() {}
