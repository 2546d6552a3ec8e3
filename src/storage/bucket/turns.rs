//! How many reads a store gets at once.
//!
//! A small server answers hundreds of reads so late that all are tried again, and then it never catches up. So each
//! attempt that is slow or fails takes a turn away, and each quick one gives a turn back.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use crate::storage::remote::MOST_REQUESTS;

const LEAST_REQUESTS: usize = 16;
const SLOW: Duration = Duration::from_secs(1);

pub(super) struct Turns {
    free: Semaphore,
    withheld: AtomicUsize,
    successes: AtomicU64,
}

pub(super) struct Turn<'a> {
    turns: &'a Turns,
    permit: SemaphorePermit<'a>,
    began: Instant,
}

impl Turns {
    pub fn new() -> Self {
        Self { free: Semaphore::new(MOST_REQUESTS), withheld: AtomicUsize::new(0), successes: AtomicU64::new(0) }
    }

    /// Waiting behind reads that succeed moves the deadline. `None` if it has passed.
    pub async fn take(&self, deadline: &mut Instant) -> Option<Turn<'_>> {
        let mut waiting = std::pin::pin!(self.free.acquire());
        loop {
            let (since, successes) = (Instant::now(), self.successes.load(Relaxed));
            let outcome = timeout(deadline.saturating_duration_since(since).min(SLOW), &mut waiting).await;
            if self.successes.load(Relaxed) > successes {
                *deadline += since.elapsed();
            }
            if let Ok(permit) = outcome {
                return Some(Turn { turns: self, permit: permit.ok()?, began: Instant::now() });
            }
            if Instant::now() >= *deadline {
                return None;
            }
        }
    }
}

impl Turn<'_> {
    pub fn end(self, has_succeeded: bool) {
        let Turns { free, withheld, successes } = self.turns;
        successes.fetch_add(has_succeeded.into(), Relaxed);
        let one_more = |count| (count < MOST_REQUESTS - LEAST_REQUESTS).then_some(count + 1);
        if has_succeeded && self.began.elapsed() < SLOW {
            free.add_permits(withheld.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1)).is_ok().into());
        } else if withheld.fetch_update(Relaxed, Relaxed, one_more).is_ok() {
            self.permit.forget();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trouble_leaves_a_few_turns_and_quick_answers_bring_all_back() {
        let turns = Turns::new();
        let free_after = |has_succeeded, took| {
            for _ in 0..2 * MOST_REQUESTS {
                let permit = turns.free.try_acquire().unwrap();
                Turn { turns: &turns, permit, began: Instant::now() - took }.end(has_succeeded);
            }
            turns.free.available_permits()
        };
        assert_eq!(free_after(false, Duration::ZERO), LEAST_REQUESTS);
        assert_eq!(free_after(true, Duration::ZERO), MOST_REQUESTS);
        assert_eq!(free_after(true, SLOW), LEAST_REQUESTS);
    }

    #[test]
    fn a_wait_behind_reads_that_never_end_has_a_deadline() {
        let turns = Turns::new();
        let _all = turns.free.try_acquire_many(MOST_REQUESTS as u32).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        assert!(runtime.block_on(turns.take(&mut (Instant::now() + Duration::from_millis(5)))).is_none());
    }
}
