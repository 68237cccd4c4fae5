//! The default memory budget, which must fit the limit of a container or a systemd unit.

use std::fs;
use std::path::{Component, Path, PathBuf};
use std::sync::LazyLock;

const LARGEST_BUDGET: u64 = 1 << 30;

/// Read once, so that a reload does not take a new limit for a changed setting.
pub(super) fn memory_budget() -> usize {
    static BUDGET: LazyLock<usize> = LazyLock::new(|| budget_under(Path::new("/")));
    *BUDGET
}

/// The other half is for what the budget does not count, such as connections and buffers.
fn budget_under(root: &Path) -> usize {
    tightest_limit(root).map_or(LARGEST_BUDGET, |limit| (limit / 2).clamp(1, LARGEST_BUDGET))
        as usize
}

fn tightest_limit(root: &Path) -> Option<u64> {
    let groups = read(&root.join("proc/self/cgroup"))?;
    let mounts = read(&root.join("proc/self/mountinfo"))?;
    let limit_in = |mount: Mount| {
        let top = root.join(mount.point.strip_prefix("/").ok()?);
        let lineage = mount.own_group(&groups)?.ancestors();
        lineage.filter_map(|group| mount.version.limit_of(&top.join(group))).min()
    };
    mounts.lines().filter_map(Mount::parse).filter_map(limit_in).min()
}

#[derive(Clone, Copy)]
enum Version {
    V1,
    V2,
}

impl Version {
    /// For no limit v2 has `max`, and v1 a huge number.
    fn limit_of(self, group: &Path) -> Option<u64> {
        let number = |name| read(&group.join(name))?.trim().parse().ok();
        // This also tells of the ancestors that a container cannot see.
        let inherited = || {
            let figures = read(&group.join("memory.stat"))?;
            figures
                .lines()
                .find_map(|line| line.strip_prefix("hierarchical_memory_limit ")?.parse().ok())
        };
        let limits = match self {
            Self::V1 => [number("memory.limit_in_bytes"), inherited()],
            Self::V2 => [number("memory.max"), number("memory.high")],
        };
        limits.into_iter().flatten().min()
    }
}

/// A mounted hierarchy that may hold memory limits.
struct Mount {
    version: Version,
    /// The group at its top. In a container that is often the container's own.
    top_group: PathBuf,
    point: PathBuf,
}

impl Mount {
    /// From a line of `mountinfo`.
    fn parse(line: &str) -> Option<Self> {
        let (place, filesystem) = line.split_once(" - ")?;
        let version = match filesystem.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => Version::V2,
            ["cgroup", _, options] if names_memory(options) => Version::V1,
            _ => return None,
        };
        let mut paths = place.split(' ').skip(3).map(unescape);
        Some(Self { version, top_group: paths.next()?, point: paths.next()? })
    }

    /// This process's group, relative to the top. Nothing if it is not under that.
    fn own_group<'a>(&self, groups: &'a str) -> Option<&'a Path> {
        let group = groups.lines().find_map(|line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
            let is_ours = match self.version {
                Version::V1 => names_memory(controllers),
                Version::V2 => controllers.is_empty(),
            };
            is_ours.then_some(Path::new(group))
        })?;
        let group = group.strip_prefix(&self.top_group).ok()?;
        group.components().all(|part| part != Component::ParentDir).then_some(group)
    }
}

fn names_memory(list: &str) -> bool {
    list.split(',').any(|name| name == "memory")
}

/// The kernel writes these four in octal, and the names of systemd's units often have a backslash.
fn unescape(path: &str) -> PathBuf {
    let escapes = [(r"\040", " "), (r"\011", "\t"), (r"\012", "\n"), (r"\134", r"\")];
    escapes.iter().fold(path.to_owned(), |path, (code, plain)| path.replace(code, plain)).into()
}

/// The name of some other mount may not be UTF-8.
fn read(path: &Path) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    const MIB: usize = 1 << 20;
    const V2: &str = "30 23 0:26 / /sys/fs/cgroup ro,nosuid shared:4 - cgroup2 cgroup2 rw";
    const V1_UNLIMITED: &str = "9223372036854771712";

    /// In MiB, on a machine with these files under `/sys/fs/cgroup`.
    fn budget(groups: &str, mounts: &str, files: &[(&str, &str)]) -> usize {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, bytes: &[u8]| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, [bytes, b"\n"].concat()).unwrap();
        };
        write("proc/self/cgroup", groups.as_bytes());
        let other = b"22 1 8:1 / /caf\xE9 rw - ext4 /dev/sda1 rw\n";
        write("proc/self/mountinfo", &[other, mounts.as_bytes()].concat());
        for (name, text) in files {
            write(&format!("sys/fs/cgroup/{name}"), text.as_bytes());
        }
        budget_under(root.path()) / MIB
    }

    fn mib(count: u64) -> String {
        (count << 20).to_string()
    }

    #[test]
    fn container_gets_half_of_its_limit_up_to_a_gibibyte() {
        for (limit, wanted) in [(256, 128), (2046, 1023), (2048, 1024), (65_536, 1024)] {
            let files = [("memory.max", &*mib(limit)), ("memory.high", "max")];
            assert_eq!(budget("0::/", V2, &files), wanted);
        }
    }

    #[test]
    fn unit_gets_the_tightest_limit_of_its_own_and_its_slices() {
        let names = [
            "a.slice/memory.max",
            "a.slice/memory.high",
            "a.slice/caddis.service/memory.max",
            "a.slice/caddis.service/memory.high",
        ];
        let (loose, tight, tighter) = (mib(800), mib(200), mib(2));
        for tightest in names {
            let mut files = Vec::from(names.map(|name| {
                (name, if name == tightest { tight.as_str() } else { loose.as_str() })
            }));
            files.push(("a.slice/other.service/memory.max", &tighter));
            assert_eq!(budget("0::/a.slice/caddis.service", V2, &files), 100, "{tightest}");
        }
    }

    #[test]
    fn version_1_is_found_beside_other_hierarchies() {
        let mounts = "31 30 0:27 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n\
            32 30 0:28 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n\
            33 30 0:29 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,blkio,memory";
        let files = [
            ("memory/memory.limit_in_bytes", V1_UNLIMITED),
            ("memory/a/memory.limit_in_bytes", &mib(300)),
            ("memory/a/b:c/memory.limit_in_bytes", V1_UNLIMITED),
            ("memory/other/memory.limit_in_bytes", &mib(2)),
        ];
        assert_eq!(budget("5:cpu:/other\n4:blkio,memory:/a/b:c\n0::/", mounts, &files), 150);
        assert_eq!(budget("4:blkio,memory:/\n0::/", mounts, &files), 1024);
    }

    #[test]
    fn container_without_a_namespace_has_its_own_group_at_the_top() {
        let groups = r"4:memory:/pod\x2d7/a b";
        let mounts =
            r"33 30 0:29 /pod\134x2d7/a\040b /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory";
        let own = ("memory/memory.limit_in_bytes", &*mib(512));
        assert_eq!(budget(groups, mounts, &[own]), 256);
        let figures = format!("cache 0\nhierarchical_memory_limit {}\ntotal_cache 0", mib(64));
        assert_eq!(budget(groups, mounts, &[own, ("memory/memory.stat", &figures)]), 32);
    }

    #[test]
    fn no_limit_that_can_be_read_gives_a_gibibyte() {
        for text in ["max", "", "-1", "lots"] {
            assert_eq!(budget("0::/", V2, &[("memory.max", text)]), 1024, "{text}");
        }
        let limit = [("memory.max", &*mib(64))];
        for (groups, mounts) in [("0::/../outside", V2), ("nonsense", V2), ("0::/", " - cgroup2")] {
            assert_eq!(budget(groups, mounts, &limit), 1024, "{groups} in {mounts}");
        }
        assert_eq!(budget_under(tempfile::tempdir().unwrap().path()), 1024 * MIB);
    }

    #[test]
    fn it_is_the_default_and_a_setting_wins() {
        assert_eq!(Config::default().limits.memory_budget, budget_under(Path::new("/")));
        let config = Config::from_toml("limits.memory_budget = '1536MiB'").unwrap();
        assert_eq!(config.limits.memory_budget, 1536 * MIB);
    }
}
