//! The memory limit that Linux puts on this process through its control group, or through any group above that.

use std::path::Path;

/// `root` is `/`, except in tests.
pub fn memory_limit(root: &Path) -> Option<u64> {
    let groups = std::fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let mut limits = Vec::new();
    for line in groups.lines() {
        let mut fields = line.splitn(3, ':').skip(1);
        let (mount, files): (_, &[&str]) = match fields.next() {
            Some("") => ("sys/fs/cgroup", &["memory.max", "memory.high"]),
            Some(names) if names.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", &["memory.limit_in_bytes"])
            }
            _ => continue,
        };
        // A container may see only its own group, at the top. The folders that it lacks are passed over.
        for group in Path::new(fields.next().unwrap_or_default().trim_start_matches('/')).ancestors() {
            let read = |file: &&str| std::fs::read_to_string(root.join(mount).join(group).join(file)).ok();
            limits.extend(files.iter().filter_map(read).filter_map(|text| text.trim().parse::<u64>().ok()));
        }
    }
    limits.into_iter().filter(|&bytes| bytes > 0).min()
}

#[cfg(test)]
mod tests {
    fn limit_in(files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (path, content) in files {
            std::fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(path), content).unwrap();
        }
        super::memory_limit(root.path())
    }

    #[test]
    fn the_tightest_limit_of_any_group_above_counts() {
        let service = ("proc/self/cgroup", "0::/system.slice/nightly.service\n");
        let unlimited = ("sys/fs/cgroup/system.slice/nightly.service/memory.max", "max\n");
        assert_eq!(limit_in(&[service, unlimited]), None);
        assert_eq!(limit_in(&[service, (unlimited.0, "300\n"), ("sys/fs/cgroup/memory.max", "900\n")]), Some(300));
        assert_eq!(limit_in(&[service, unlimited, ("sys/fs/cgroup/system.slice/memory.max", "500\n")]), Some(500));
    }

    #[test]
    fn a_container_on_the_first_version_finds_its_limit_at_the_top() {
        let groups = ("proc/self/cgroup", "5:cpu,cpuacct:/docker/1\n4:memory:/docker/1\n");
        assert_eq!(limit_in(&[groups, ("sys/fs/cgroup/memory/memory.limit_in_bytes", "700\n")]), Some(700));
    }
}
