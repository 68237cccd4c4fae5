//! What the process takes, under the names that Prometheus's own clients use.

/// Each is a name, its help and its value. What this system does not tell is left out.
pub(super) type Figures = Vec<(&'static str, &'static str, f64)>;

/// It reads files, so it must not run on a worker.
#[cfg(unix)]
pub(super) fn figures() -> Figures {
    use rustix::process::{Resource, getrlimit};
    use rustix::time::{ClockId, clock_gettime};

    let cpu = clock_gettime(ClockId::ProcessCPUTime);
    let cpu = Some(cpu.tv_sec as f64 + cpu.tv_nsec as f64 / 1e9);
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let field = |name: &str| {
        status.lines().find_map(|line| {
            line.strip_prefix(name)?.split_whitespace().next()?.parse::<f64>().ok()
        })
    };
    let bytes = |name: &str| field(name).map(|kibibytes| kibibytes * 1024.0);
    let most_files = getrlimit(Resource::Nofile).current.map(|limit| limit as f64);
    let all = [
        ("process_cpu_seconds_total", "User and system CPU time.", cpu),
        ("process_resident_memory_bytes", "Memory that is resident.", bytes("VmRSS:")),
        ("process_virtual_memory_bytes", "Address space that is in use.", bytes("VmSize:")),
        ("process_threads", "Threads.", field("Threads:")),
        ("process_open_fds", "Open files and sockets.", open_files().map(|count| count as f64)),
        ("process_max_fds", "How many may be open.", most_files),
    ];
    all.into_iter().filter_map(|(name, help, value)| Some((name, help, value?))).collect()
}

#[cfg(not(unix))]
pub(super) fn figures() -> Figures {
    Figures::new()
}

/// From Linux 6.2 the directory's size is the count, which spares listing each connection.
#[cfg(unix)]
fn open_files() -> Option<u64> {
    const DIRECTORY: &str = "/proc/self/fd";
    match std::fs::metadata(DIRECTORY).ok()?.len() {
        0 => Some(std::fs::read_dir(DIRECTORY).ok()?.count() as u64 - 1),
        count => Some(count),
    }
}
