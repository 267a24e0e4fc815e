//! What the kernel knows of this process. Without /proc, or with no descriptor to read it, some of it is missing.

use rustix::process::{Resource, getrlimit};
use rustix::time::{ClockId, clock_gettime};

pub fn cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

pub fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"))?;
    Some(kibibytes.trim().parse::<u64>().ok()? * 1024)
}

pub fn open_descriptors() -> Option<u64> {
    const FOLDER: &str = "/proc/self/fd";
    // Since Linux 6.2 the folder's size is the count. Before, it takes a listing, which holds one descriptor itself.
    match std::fs::metadata(FOLDER).ok()?.len() {
        0 => Some((std::fs::read_dir(FOLDER).ok()?.count() as u64).saturating_sub(1)),
        count => Some(count),
    }
}

pub fn descriptor_limit() -> Option<u64> {
    getrlimit(Resource::Nofile).current
}
