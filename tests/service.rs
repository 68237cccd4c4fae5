//! The systemd unit's sandbox must leave the broker what it reads of the kernel.

use std::path::Path;

const UNIT: &str = include_str!("../config/caddis.service");

/// The broker goes on without any of these, so nothing else would show that one is hidden.
const KERNEL_FILES: [&str; 4] = [
    // Tells a crash from a reboot.
    "/proc/uptime",
    // These give the default memory budget, and the number of cores.
    "/proc/self/cgroup",
    "/proc/self/mountinfo",
    "/sys/fs/cgroup/system.slice",
];

/// By systemd.exec(5). The other `Protect` settings leave these files readable.
fn hides(setting: &str, file: &str) -> bool {
    let Some((key, value)) = setting.split_once('=') else { return false };
    let is_under = |path| Path::new(file).starts_with(path);
    match (key.trim(), value.trim()) {
        ("ProcSubset", "pid") => is_under("/proc") && !is_under("/proc/self"),
        // A cgroup namespace hides the limits of the slices above the unit.
        ("ProtectControlGroups", "private" | "strict") => is_under("/sys/fs/cgroup"),
        ("InaccessiblePaths" | "TemporaryFileSystem", paths) => paths
            .split_whitespace()
            .filter_map(|path| path.trim_start_matches(['-', '+']).split(':').next())
            .any(is_under),
        _ => false,
    }
}

#[test]
fn sandbox_hides_nothing_that_the_broker_reads() {
    for file in KERNEL_FILES {
        assert_eq!(UNIT.lines().find(|setting| hides(setting, file)), None, "{file} is hidden");
    }
}

#[test]
fn settings_that_would_hide_a_file_are_known() {
    for setting in [
        "ProcSubset=pid",
        "ProtectControlGroups=strict",
        "InaccessiblePaths=/srv -/proc",
        "TemporaryFileSystem=/sys:ro",
    ] {
        assert!(KERNEL_FILES.iter().any(|file| hides(setting, file)), "{setting}");
    }
}
