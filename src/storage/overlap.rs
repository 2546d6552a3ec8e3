//! Blocking reads side by side, on helper threads that all indexes share and that end when idle.
//!
//! The caller does whatever no helper has taken. So it needs none, as in a forked child or where threads are refused.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError, mpsc};
use std::time::Duration;

const MOST_HELPERS: usize = 32;
const IDLE_LIFE: Duration = Duration::from_secs(5);
const STACK_BYTES: usize = 128 << 10;

type Work = Arc<dyn Fn() + Send + Sync>;

struct Helpers {
    queue: VecDeque<Work>,
    alive: usize,
    idle: usize,
    /// The counts are of this process, and not of a child that is forked from it.
    process: u32,
}

static HELPERS: Mutex<Helpers> = Mutex::new(Helpers { queue: VecDeque::new(), alive: 0, idle: 0, process: 0 });
static HAS_WORK: Condvar = Condvar::new();

/// The result of `task` for each number below `count`, with that number, in any order.
pub(super) fn side_by_side<T: Send + 'static>(
    count: usize,
    task: impl Fn(usize) -> T + Send + Sync + 'static,
) -> impl Iterator<Item = (usize, T)> {
    let (sender, results) = mpsc::channel();
    let next = AtomicUsize::new(0);
    let work: Work = Arc::new(move || {
        for number in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&it| it < count) {
            let _ = sender.send((number, task(number)));
        }
    });
    invite(&work, count.saturating_sub(1));
    work();
    results.into_iter().take(count)
}

fn invite(work: &Work, helpers_wanted: usize) {
    // A thread that held the lock at a fork never frees it in the child, so nobody waits long for it.
    let attempts = std::iter::repeat_with(|| HELPERS.try_lock().inspect_err(|_| std::thread::yield_now()));
    let Some(mut helpers) = attempts.take(8).find_map(Result::ok) else { return };
    let process = std::process::id();
    if helpers.process != process {
        *helpers = Helpers { queue: VecDeque::new(), alive: 0, idle: 0, process };
    }
    let mut invited = 0;
    while invited < helpers_wanted && helpers.queue.len() < MOST_HELPERS {
        if helpers.queue.len() >= helpers.idle {
            let helper = std::thread::Builder::new().name("bimetric-read".to_owned()).stack_size(STACK_BYTES);
            if helpers.alive == MOST_HELPERS || helper.spawn(help).is_err() {
                break;
            }
            helpers.alive += 1;
            helpers.idle += 1;
        }
        helpers.queue.push_back(work.clone());
        invited += 1;
    }
    drop(helpers);
    (0..invited).for_each(|_| HAS_WORK.notify_one());
}

fn help() {
    let lock = || HELPERS.lock().unwrap_or_else(PoisonError::into_inner);
    let mut helpers = lock();
    loop {
        let waited = HAS_WORK.wait_timeout_while(helpers, IDLE_LIFE, |helpers| helpers.queue.is_empty());
        helpers = waited.unwrap_or_else(PoisonError::into_inner).0;
        helpers.idle -= 1;
        let Some(work) = helpers.queue.pop_front() else {
            helpers.alive -= 1;
            return;
        };
        drop(helpers);
        work();
        drop(work);
        helpers = lock();
        helpers.idle += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tasks_overlap_and_each_gives_its_result() {
        // Helpers may be busy with other tests, so it is enough that two tasks meet once.
        let has_met = (0..100).any(|_| {
            let running = AtomicUsize::new(0);
            let task = move |number: usize| {
                let others = running.fetch_add(1, Ordering::SeqCst);
                std::thread::sleep(Duration::from_millis(5));
                running.fetch_sub(1, Ordering::SeqCst);
                (number * 10, others)
            };
            let mut results = Vec::from_iter(side_by_side(5, task));
            results.sort_unstable();
            assert!(results.iter().map(|(number, (value, _))| (*number, *value)).eq((0..5).map(|it| (it, it * 10))));
            results.iter().any(|(_, (_, others))| *others > 0)
        });
        assert!(has_met);
    }
}
