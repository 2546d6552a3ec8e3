//! The nearest few of a long stream.

use crate::vector::ranking::{Ranked, sort_nearest};

/// It sorts out its surplus now and then, which costs less than a heap.
#[derive(Default)]
pub(super) struct Shortlist {
    /// At most twice `capacity`.
    kept: Vec<Ranked>,
    capacity: usize,
    bound: f32,
}

impl Shortlist {
    pub fn reset(&mut self, capacity: usize) {
        self.kept.clear();
        self.capacity = capacity;
        self.bound = f32::INFINITY;
    }

    /// Nothing this far or farther can be among the nearest.
    pub fn bound(&self) -> f32 {
        self.bound
    }

    pub fn offer(&mut self, distance: f32, item: u32) {
        if distance < self.bound {
            self.kept.push(Ranked::new(distance, item));
            if self.kept.len() > 2 * self.capacity {
                self.bound = self.kept.select_nth_unstable(self.capacity).1.distance();
                self.kept.truncate(self.capacity);
            }
        }
    }

    pub fn sorted(&mut self) -> &[Ranked] {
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
            let mut all: Vec<Ranked> = (0..1000).map(|item| Ranked::new(random.f32(), item)).collect();
            let mut shortlist = Shortlist::default();
            shortlist.reset(capacity);
            all.iter().for_each(|offer| shortlist.offer(offer.distance(), offer.item()));
            all.sort_unstable();
            assert_eq!(shortlist.sorted(), &all[..capacity.min(1000)]);
        }
    }
}
