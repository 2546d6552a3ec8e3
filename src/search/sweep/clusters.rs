//! A segment's clusters, nearest first, as far as their entries tell.

use crate::format::address::Position;
use crate::search::estimator::Estimator;
use crate::segment::entries::{ClusterId, Tier};
use crate::segment::graph::Graph;
use crate::segment::groups::GroupId;
use crate::vector::kernels::Simd;
use crate::vector::ranking::ordered;

/// The entries that are looked at for each cluster that is ranked, and the districts for each that is opened.
const ENTRIES_PER_CLUSTER: usize = 15;
const DISTRICTS_PER_DISTRICT: usize = 10;
/// The fewest districts that are opened, and the fewest groups.
const LEAST_OPENED: usize = 12;
/// In keys for each that is to be sorted: those that a bound is taken from.
const FIRST_LOOK: usize = 3;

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

    fn key(&self, number: usize, value: f64) -> i64 {
        ordered(value) & !self.number_mask | number as i64
    }

    /// Adds the numbers from `first` on. They are not taken before the next [`Self::sort_more`].
    fn extend(&mut self, first: usize, values: &[f64]) {
        for (number, &value) in (first..).zip(values) {
            self.keys.push(self.key(number, value));
        }
    }

    /// The same for the first `count` of 16, on whole registers.
    #[inline(always)]
    fn extend_by_batch(&mut self, first: usize, values: [f64; 16], count: usize) {
        let mut keys = [0; 16];
        for lane in 0..16 {
            keys[lane] = self.key(first + lane, values[lane]);
        }
        self.keys.extend_from_slice(&keys);
        self.keys.truncate(self.keys.len() - (16 - count.min(16)));
    }

    fn sort_more(&mut self, count: usize) {
        let mut rest = &mut self.keys[self.sorted..];
        let count = count.min(rest.len());
        // The first keys tend to be the least, so they give a bound that rules out most of the others in one pass.
        if rest.len() > 2 * FIRST_LOOK * count && count > 0 {
            let bound = *rest[..FIRST_LOOK * count].select_nth_unstable(count).1;
            let mut below = count;
            for index in count..rest.len() {
                let key = rest[index];
                rest.swap(index, below);
                below += usize::from(key <= bound);
            }
            rest = &mut rest[..below];
        }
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

/// Each queue holds what lies in those that have been taken from the one before.
#[derive(Default)]
pub(super) struct ClusterRanking {
    groups: Queue,
    districts: Queue,
    clusters: Queue,
}

impl ClusterRanking {
    pub fn begin(&mut self, estimator: &Estimator, graph: &Graph) {
        self.groups.reset(graph.entries.districts_by_group.runs());
        self.districts.reset(graph.entries.clusters_by_district.runs());
        self.clusters.reset(graph.entries.count());
        // Groups of one district each say all that there is to say.
        let has_groups =
            (1..graph.entries.clusters_by_district.runs()).contains(&graph.entries.districts_by_group.runs());
        let top = if has_groups { &mut self.groups } else { &mut self.districts };
        top.extend(0, &estimator.at_top_tier(graph));
    }

    /// The nearest cluster that has not been taken. `expected` is about how many will be taken in all.
    pub fn take(&mut self, simd: Simd, estimator: &mut Estimator, graph: &Graph, expected: usize) -> Option<ClusterId> {
        if self.clusters.peek().is_none() {
            let ranked = expected.max(2 * self.clusters.taken).clamp(1, graph.entries.count().max(1));
            self.look_at(ranked * ENTRIES_PER_CLUSTER, simd, estimator, graph);
            self.clusters.sort_more(ranked - self.clusters.taken);
            self.clusters.in_order().for_each(|cluster| graph.entries.prefetch(ClusterId(cluster as u32)));
        }
        let cluster = ClusterId(self.clusters.take()? as u32);
        graph.entries.prefetch_mark(Position(graph.entries.cluster(cluster).positions.start));
        Some(cluster)
    }

    /// Opens the nearest districts until it has seen so many entries.
    fn look_at(&mut self, count: usize, simd: Simd, estimator: &mut Estimator, graph: &Graph) {
        let tier = &graph.entries.clusters_by_district;
        let likely_opened = (count.min(tier.count()) as u64 * tier.runs() as u64 / tier.count().max(1) as u64) as usize;
        while self.clusters.keys.len() < count || self.districts.taken < LEAST_OPENED {
            if self.districts.peek().is_none() {
                let ranked = likely_opened.max(LEAST_OPENED).max(2 * self.districts.taken);
                self.open_groups(ranked * DISTRICTS_PER_DISTRICT, simd, estimator, graph);
                self.districts.sort_more(ranked - self.districts.taken);
            }
            let Some(district) = self.districts.take() else { return };
            let run = Opening { tier, run: district, next: self.districts.peek() };
            run.rank_into(&mut self.clusters, simd, estimator, graph, graph.entries.group_of_district(district));
        }
    }

    /// Opens the nearest groups until it has seen so many districts.
    fn open_groups(&mut self, count: usize, simd: Simd, estimator: &mut Estimator, graph: &Graph) {
        let Self { groups, districts, .. } = self;
        while districts.keys.len() < count || groups.taken < LEAST_OPENED {
            if groups.peek().is_none() {
                groups.sort_more(groups.taken.max(4 * LEAST_OPENED));
            }
            let Some(group) = groups.take() else { return };
            let run = Opening { tier: &graph.entries.districts_by_group, run: group, next: groups.peek() };
            run.rank_into(districts, simd, estimator, graph, GroupId(group as u32));
        }
    }
}

/// A run of a tier that is about to be ranked, and the one that is likely to follow.
struct Opening<'a> {
    tier: &'a Tier,
    run: usize,
    next: Option<usize>,
}

impl Opening<'_> {
    fn rank_into(&self, queue: &mut Queue, simd: Simd, estimator: &mut Estimator, graph: &Graph, group: GroupId) {
        let numbers = self.tier.numbers_in(self.run);
        let next = self.next.map_or(&[][..], |next| self.tier.codes_in(next));
        estimator.sweep_entries(
            simd,
            graph,
            group,
            [self.tier.codes_in(self.run), next],
            #[inline(always)]
            |index, values| queue.extend_by_batch(numbers.start + index, values, numbers.len() - index),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_queue_is_in_order_wherever_its_least_values_stand() {
        let mut random = fastrand::Rng::with_seed(1);
        for slope in [-1.0, 0.0, 1.0] {
            let values: Vec<f64> = (0..500).map(|at| f64::from(at) * slope + 100.0 * random.f64()).collect();
            let mut queue = Queue::default();
            queue.reset(values.len());
            queue.extend(0, &values);
            (0..50).for_each(|_| queue.sort_more(10));
            let mut sorted = values.clone();
            sorted.sort_by(f64::total_cmp);
            assert!(queue.in_order().map(|number| values[number]).eq(sorted));
        }
    }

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
