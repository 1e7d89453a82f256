//! The memory, cores and scratch space that the machine offers, and the memory that the process has used.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::cluster;
use crate::config::ResourceSettings;

const MIB: usize = 1 << 20;

/// The memory budget in bytes: the `memory` setting, or else half of what the machine or its cgroup allows.
/// Processes that an MPI launcher put on one machine divide that half among them.
pub fn memory_budget(resources: &ResourceSettings) -> usize {
    let default = || {
        let memberships = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let limit = cgroup_limit(&memberships, Path::new("/sys/fs/cgroup")).unwrap_or(usize::MAX);
        physical_memory().min(limit) / 2 / cluster::neighbours() / MIB * MIB
    };
    resources.memory.map_or_else(default, |bytes| usize::try_from(bytes).unwrap_or(usize::MAX))
}

fn physical_memory() -> usize {
    // SAFETY: `sysconf` only returns a number.
    let [pages, page_size] =
        [libc::_SC_PHYS_PAGES, libc::_SC_PAGESIZE].map(|name| unsafe { libc::sysconf(name) });
    (pages.max(0) as usize).saturating_mul(page_size.max(0) as usize)
}

/// The lowest memory limit of this process's cgroup and its ancestors, under cgroups v1 or v2.
fn cgroup_limit(memberships: &str, root: &Path) -> Option<usize> {
    let limits = memberships.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        // Above `memory.high` a process is not killed, but it is slowed to a crawl.
        let (mount, files): (_, &[&str]) = match controllers {
            "" => (root.into(), &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), &["memory.limit_in_bytes"])
            }
            _ => return None,
        };
        let read = |file: PathBuf| std::fs::read_to_string(file).ok()?.trim().parse().ok();
        let limit = |group: &Path| files.iter().filter_map(|file| read(mount.join(group).join(file))).min();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(limit).min()
    });
    limits.min()
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The number of cores for `process` to use. `seats` has each process's [`seat`], which names its machine and
/// its set of cores. Processes with the same seat divide those `cores` equally.
pub fn own_cores(cores: usize, seats: &[String], process: usize) -> usize {
    (cores / seats.iter().filter(|&seat| *seat == seats[process]).count()).max(1)
}

fn host_name() -> String {
    let mut name = [0u8; 256];
    // SAFETY: `gethostname` writes at most `name.len()` bytes to `name`.
    unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len()) };
    String::from_utf8_lossy(&name).trim_end_matches('\0').into()
}

/// A text that identifies where this process runs: the machine's name and the set of cores that it may use.
pub fn seat() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let cores = status.lines().find(|line| line.starts_with("Cpus_allowed:")).unwrap_or_default();
    format!("{} {cores}", host_name())
}

/// Identifies a process and its machine, so that another process can name it or check whether it has ended.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Process {
    host: String,
    number: libc::pid_t,
    /// Identifies the boot and the PID namespace in which `number` is a process ID. It is `None` if the system does not
    /// report them.
    numbering: Option<String>,
}

impl Process {
    pub fn this() -> Self {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
        let container = std::fs::read_link("/proc/self/ns/pid").ok();
        let numbering =
            boot.zip(container).map(|(boot, container)| format!("{} {}", boot.trim(), container.display()));
        Self { host: host_name(), number: std::process::id() as libc::pid_t, numbering }
    }

    /// Whether the process is known to have ended. It is always false for a process of another machine, boot or
    /// container, since that cannot be checked.
    pub fn has_ended(&self) -> bool {
        let here = Self::this();
        let is_here =
            here.numbering.is_some() && (&here.host, &here.numbering) == (&self.host, &self.numbering);
        // SAFETY: with the signal 0, `kill` sends nothing and only checks that the process exists.
        let is_missing = || unsafe { libc::kill(self.number, 0) } != 0;
        is_here && is_missing() && std::io::Error::last_os_error().raw_os_error() == Some(libc::ESRCH)
    }
}

impl std::fmt::Display for Process {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "process {} on {}", self.number, self.host)
    }
}

/// The scratch folder for a job that names none: `TMPDIR`, else `/var/tmp`, else `/tmp`. `/tmp` is last because it
/// is often in RAM.
pub fn system_scratch() -> PathBuf {
    let on_disk = Path::new("/var/tmp");
    if std::env::var_os("TMPDIR").is_none() && tempfile::tempfile_in(on_disk).is_ok() {
        return on_disk.into();
    }
    std::env::temp_dir()
}

static OWNS_PROCESS: AtomicBool = AtomicBool::new(false);

/// Declares that this process is the `nmfstream` command. Only then do [`release_idle_pages`], [`limit_heaps`] and
/// [`least_memory`] have any effect. As a library, the code leaves its host's memory alone.
pub fn claim_process() {
    OWNS_PROCESS.store(true, Relaxed);
}

/// The least `memory` that is accepted, in bytes. The command's own code and its smallest buffers could
/// exceed a smaller budget. For the library it is 0, since the memory of the whole process is then the host
/// program's concern.
pub fn least_memory() -> usize {
    // Tests turn the minimum off, so that a tiny budget can send small inputs to scratch.
    let is_lifted = cfg!(debug_assertions) && std::env::var_os("NMFSTREAM_ANY_MEMORY").is_some();
    if OWNS_PROCESS.load(Relaxed) && !is_lifted { 40 * MIB } else { 0 }
}

/// Limits the number of glibc's heaps (arenas) to one for each 48 MiB of `budget`, with a minimum of one in all, and a
/// maximum of eight for each core. By default each thread has a heap of its own, whose freed end stays resident even
/// after [`release_idle_pages`]. It acts only in the command.
pub fn limit_heaps(budget: usize) {
    const ROOM_FOR_A_HEAP: usize = 48 * MIB;
    let heaps = (budget / ROOM_FOR_A_HEAP).clamp(1, 8 * cores());
    if OWNS_PROCESS.load(Relaxed) {
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        // SAFETY: `mallopt` only sets a limit, under the allocator's own lock.
        unsafe {
            libc::mallopt(libc::M_ARENA_MAX, heaps as libc::c_int);
        }
    }
}

/// Gives resident memory back to the system: freed heap memory, and the pages of this program's code, which are
/// reloaded from the page cache when they next run. It acts only in the command, after [`claim_process`].
pub fn release_idle_pages() {
    if !OWNS_PROCESS.load(Relaxed) {
        return;
    }
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `malloc_trim` only returns free memory to the system.
    unsafe {
        libc::malloc_trim(0);
    }
    let read = |name: &str| std::fs::read_to_string(format!("/proc/self/{name}")).unwrap_or_default();
    let maps = read("maps");
    let pages = |line: &str| {
        let (start, end) = line.split_once(' ')?.0.split_once('-')?;
        Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
    };
    let is_ours =
        |line: &&str| pages(line).is_some_and(|pages| pages.contains(&(release_idle_pages as fn() as usize)));
    // A debugger writes breakpoints into the code's pages, and dropping the pages would lose them.
    if !read("status").contains("TracerPid:\t0\n") {
        return;
    }
    let Some(code) = maps.lines().find(is_ours) else { return };
    // Drop the executable's first pages too. They hold its relocations, which only the loader needed.
    let file = |line: &str| line.find('/').map(|at| line[at..].to_owned());
    let first = maps.lines().find(|line| line.contains(" r--p 00000000 ") && file(line) == file(code));
    for pages in first.into_iter().chain([code]).filter(|line| file(line).is_some()).filter_map(pages) {
        // SAFETY: the pages map a file and were never written, so they are reloaded unchanged.
        unsafe { libc::madvise(pages.start as *mut _, pages.len(), libc::MADV_DONTNEED) };
    }
}

/// The most memory that this process has had resident, in bytes.
pub fn peak_memory() -> u64 {
    // Prefer `VmHWM`, since on Linux `getrusage` also counts what the parent process held when it forked.
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok());
    peak.map(|kibibytes: u64| kibibytes << 10).unwrap_or_else(|| {
        // SAFETY: `rusage` is plain integers, for which zero is valid, and the call fills only it.
        let usage = unsafe {
            let mut usage = std::mem::zeroed::<libc::rusage>();
            libc::getrusage(libc::RUSAGE_SELF, &mut usage);
            usage
        };
        usage.ru_maxrss as u64 * if cfg!(target_os = "macos") { 1 } else { 1024 }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_cgroup_above_us_sets_the_limit() {
        let root = tempfile::tempdir().unwrap();
        let files = [
            ("job/step/memory.max", "max\n"),
            ("job/memory.max", "700\n"),
            ("job/slow/memory.high", "500\n"),
            ("memory/memory.limit_in_bytes", "900\n"),
        ];
        for (name, text) in files {
            std::fs::create_dir_all(root.path().join(name).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(name), text).unwrap();
        }
        assert_eq!(cgroup_limit("0::/job/step\n", root.path()), Some(700));
        assert_eq!(cgroup_limit("3:cpu:/job\n4:memory:/docker/abc\n", root.path()), Some(900));
        assert_eq!(cgroup_limit("0::/job/slow\n", root.path()), Some(500));
        assert_eq!(cgroup_limit("0::/\n", root.path()), None);
    }

    #[test]
    fn processes_divide_the_cores_that_they_share() {
        let seats = ["a 0-7", "a 0-7", "a 8-15", "b 0-7"].map(String::from);
        assert_eq!([0, 1, 2, 3].map(|process| own_cores(8, &seats, process)), [4, 4, 8, 8]);
        assert_eq!(own_cores(1, &seats, 0), 1);
    }
}
