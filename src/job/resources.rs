//! The memory and the threads that a job may use.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use super::disk::Disk;
use super::progress::{Listener, Meter, Progress};
use crate::base::error::{Error, Result};
use crate::base::limits::check_range;

/// The program itself, its stacks, and the buffers of an input reader.
pub(crate) const BASE_MEMORY: u64 = 18 << 20;
/// Assumed where the system does not say.
const FALLBACK_MEMORY: u64 = 4 << 30;
const MAX_THREADS: usize = 4096;

/// What a long job may use. Start from [`Default`] and set the fields you need.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Resources {
    /// Peak memory in bytes. By default half of what the machine, or its cgroup, has.
    pub memory: Option<u64>,
    /// Worker threads. By default the job runs on the caller's current `rayon` pool.
    /// Fewer run if their scratch space would not fit in `memory`. It never changes a result.
    pub threads: Option<usize>,
    listener: Option<Listener>,
    pub(crate) disk: Disk,
}

impl std::fmt::Debug for Resources {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Resources").field("memory", &self.memory).field("threads", &self.threads).finish()
    }
}

impl Resources {
    /// Calls `listener` often, from any thread. `Break` ends the job with [`Error::Stopped`].
    pub fn on_progress(&mut self, listener: impl Fn(Progress) -> ControlFlow<()> + Send + Sync + 'static) {
        self.listener = Some(Arc::new(listener));
    }

    pub(crate) fn meter(&self, stage: &'static str) -> Meter {
        Meter::new(self.listener.clone(), stage)
    }

    pub(crate) fn memory_bytes(&self) -> u64 {
        self.memory.unwrap_or_else(|| machine_memory().map_or(FALLBACK_MEMORY, |bytes| bytes / 2))
    }

    /// What `plan` makes of the memory allowed, or an error that gives the least for which it makes something.
    pub(crate) fn fit<T>(&self, plan: impl Fn(u64) -> Option<T>) -> Result<T> {
        let allowed = self.memory_bytes();
        plan(allowed).ok_or_else(|| {
            let (mut too_little, mut enough) = (allowed >> 20, 1 << 30);
            while too_little + 1 < enough {
                let middle = too_little.midpoint(enough);
                *(if plan(middle << 20).is_some() { &mut enough } else { &mut too_little }) = middle;
            }
            Error::Memory { allowed, needed: enough << 20 }
        })
    }

    pub(crate) fn thread_count(&self, most: usize) -> usize {
        self.threads.unwrap_or_else(rayon::current_num_threads).min(most).max(1)
    }

    /// Runs `job` on at most `most` threads.
    pub(crate) fn on_threads<T: Send>(&self, most: usize, job: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        check_range("the thread count", self.threads.unwrap_or(1), 1..=MAX_THREADS)?;
        if self.threads.is_none() && rayon::current_num_threads() <= most {
            return job();
        }
        let pool = rayon::ThreadPoolBuilder::new().num_threads(self.thread_count(most)).build();
        pool.map_err(|cause| Error::setting(format_args!("cannot start threads: {cause}; ask for fewer")))?.install(job)
    }
}

fn machine_memory() -> Option<u64> {
    memory_under(Path::new("/"))
}

/// The least of the machine's memory and the limits of this process's cgroups and their ancestors.
fn memory_under(root: &Path) -> Option<u64> {
    let read = |path: &Path| std::fs::read_to_string(root.join(path)).ok();
    let meminfo = read("proc/meminfo".as_ref())?;
    let kibibytes: u64 = meminfo.strip_prefix("MemTotal:")?.split_whitespace().next()?.parse().ok()?;
    let mut least = kibibytes << 10;
    for line in read("proc/self/cgroup".as_ref()).unwrap_or_default().lines() {
        let group = Path::new(line.splitn(3, ':').last()?.trim_start_matches('/'));
        for (mount, file) in [("sys/fs/cgroup", "memory.max"), ("sys/fs/cgroup/memory", "memory.limit_in_bytes")] {
            let limits = group.ancestors().filter_map(|group| read(&Path::new(mount).join(group).join(file)));
            least = limits.filter_map(|limit| limit.trim().parse().ok()).fold(least, u64::min);
        }
    }
    Some(least)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_tightest_cgroup_limit_counts() {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            std::fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(path), text).unwrap();
        };
        write("proc/meminfo", "MemTotal:        1000 kB\nMemFree: 1 kB\n");
        assert_eq!(super::memory_under(root.path()), Some(1_024_000));
        write("proc/self/cgroup", "0::/jobs/mine\n");
        write("sys/fs/cgroup/jobs/mine/memory.max", "max\n");
        write("sys/fs/cgroup/jobs/memory.max", "5000\n");
        assert_eq!(super::memory_under(root.path()), Some(5000));
    }
}
