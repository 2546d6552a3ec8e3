//! A segment's clusters, nearest first, as far as their entries tell.

use crate::format::address::Position;
use crate::search::estimator::Estimator;
use crate::segment::entries::ClusterId;
use crate::segment::graph::Graph;
use crate::vector::kernels::Simd;
use crate::vector::ranking::ordered;

/// The entries that are looked at for each cluster that is ranked, and the least share of all of them.
const ENTRIES_PER_CLUSTER: usize = 10;
const LEAST_ENTRY_SHARE: usize = 12;
/// The districts that are put in order before it is known how many are needed.
const FIRST_DISTRICTS: usize = 48;

/// Numbers in the order of their values, which are sorted only as far as they are taken.
///
/// A number takes the place of its value's last bits. That is exact enough for an order of search, and whole
/// words sort several times as fast as pairs.
#[derive(Default)]
struct Queue {
    keys: Vec<i64>,
    number_mask: i64,
    /// The keys before `taken` are gone, and those before `sorted` are in order.
    taken: usize,
    sorted: usize,
}

impl Queue {
    /// For numbers below `count`.
    fn reset(&mut self, count: usize) {
        self.keys.clear();
        self.number_mask = count.next_power_of_two() as i64 - 1;
        self.taken = 0;
        self.sorted = 0;
    }

    /// Adds the numbers from `first` on. They are not taken before the next [`Self::sort_more`].
    #[inline(always)]
    fn extend(&mut self, first: usize, values: &[f64]) {
        let key = |(index, &value): (usize, &f64)| ordered(value) & !self.number_mask | (first + index) as i64;
        self.keys.extend(values.iter().enumerate().map(key));
    }

    fn sort_more(&mut self, count: usize) {
        let rest = &mut self.keys[self.sorted..];
        let count = count.min(rest.len());
        if count < rest.len() {
            rest.select_nth_unstable(count);
        }
        rest[..count].sort_unstable();
        self.sorted += count;
    }

    /// The numbers that can be taken.
    fn in_order(&self) -> impl Iterator<Item = usize> {
        self.keys[self.taken..self.sorted].iter().map(|key| (key & self.number_mask) as usize)
    }

    fn peek(&self) -> Option<usize> {
        self.in_order().next()
    }

    fn take(&mut self) -> Option<usize> {
        self.peek().inspect(|_| self.taken += 1)
    }
}

#[derive(Default)]
pub(super) struct ClusterRanking {
    districts: Queue,
    /// The entries of the districts that have been taken.
    clusters: Queue,
}

impl ClusterRanking {
    pub fn begin(&mut self, estimator: &Estimator, graph: &Graph) {
        let values = estimator.at_districts(graph);
        self.districts.reset(values.len());
        self.districts.extend(0, &values);
        self.districts.sort_more(FIRST_DISTRICTS);
        self.clusters.reset(graph.entries.count());
    }

    /// The nearest cluster that has not been taken. `expected` is about how many will be taken in all.
    pub fn take(&mut self, simd: Simd, estimator: &mut Estimator, graph: &Graph, expected: usize) -> Option<ClusterId> {
        if self.clusters.peek().is_none() {
            let ranked = expected.max(2 * self.clusters.taken).clamp(1, graph.entries.count().max(1));
            let entries = (ranked * ENTRIES_PER_CLUSTER).max(graph.entries.count() / LEAST_ENTRY_SHARE);
            self.look_at(entries, simd, estimator, graph);
            self.clusters.sort_more(ranked - self.clusters.taken);
            self.clusters.in_order().for_each(|cluster| graph.entries.prefetch(ClusterId(cluster as u32)));
        }
        let cluster = ClusterId(self.clusters.take()? as u32);
        graph.entries.prefetch_mark(Position(graph.entries.cluster(cluster).positions.start));
        Some(cluster)
    }

    /// Sweeps the entries of the nearest districts until it has seen so many.
    fn look_at(&mut self, entries: usize, simd: Simd, estimator: &mut Estimator, graph: &Graph) {
        while self.clusters.keys.len() < entries {
            let Some(district) = self.districts.take() else { return };
            if self.districts.peek().is_none() {
                self.districts.sort_more(self.districts.taken);
            }
            let next = self.districts.peek().map_or(&[][..], |next| graph.entries.district(next).1);
            estimator.sweep_entries(
                simd,
                graph,
                district,
                next,
                #[inline(always)]
                |first, values| self.clusters.extend(first.0 as usize, values),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_gives_every_number_once_and_in_order() {
        let mut queue = Queue::default();
        queue.reset(5);
        queue.extend(0, &[3.0, -1e-300, 1e300]);
        queue.extend(3, &[-2.0, 1e-300]);
        let in_twos = std::iter::from_fn(|| {
            queue.sort_more(if queue.peek().is_none() { 2 } else { 0 });
            queue.take()
        });
        assert_eq!(in_twos.collect::<Vec<_>>(), [3, 1, 4, 0, 2]);
    }
}
