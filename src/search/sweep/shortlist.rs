//! The nearest few of a long stream.

use crate::vector::ranking::{Near, sort_nearest};

/// It sorts out its surplus now and then, which costs less than a heap.
#[derive(Default)]
pub(super) struct Shortlist {
    /// At most twice `capacity`.
    kept: Vec<Near<u32>>,
    capacity: usize,
    /// Nothing this far or farther can be among the nearest.
    pub bound: f64,
}

impl Shortlist {
    pub fn reset(&mut self, capacity: usize) {
        self.kept.clear();
        self.capacity = capacity;
        self.bound = f64::INFINITY;
    }

    pub fn offer(&mut self, distance: f64, item: u32) {
        if distance < self.bound {
            self.kept.push(Near::new(distance, item));
            if self.kept.len() > 2 * self.capacity {
                self.bound = self.kept.select_nth_unstable(self.capacity).1.distance();
                self.kept.truncate(self.capacity);
            }
        }
    }

    pub fn sorted(&mut self) -> &[Near<u32>] {
        sort_nearest(&mut self.kept, self.capacity);
        &self.kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_what_a_sort_would() {
        let mut random = fastrand::Rng::with_seed(1);
        for capacity in [1, 7, 100, 2000] {
            let mut all: Vec<Near<u32>> = (0..1000).map(|item| Near::new(random.f64(), item)).collect();
            let mut shortlist = Shortlist::default();
            shortlist.reset(capacity);
            all.iter().for_each(|offer| shortlist.offer(offer.distance(), offer.item()));
            all.sort_unstable();
            assert_eq!(shortlist.sorted(), &all[..capacity.min(1000)]);
        }
    }
}
