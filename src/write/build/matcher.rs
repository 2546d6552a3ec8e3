//! Nearest neighbours within small sets: by the fastest arithmetic that can still tell them apart.

use zerocopy::IntoBytes;

use super::dense::{View, multiply};
use crate::vector::element::Element;
use crate::vector::kernels::bytes::ByteProducts;
use crate::vector::kernels::{Measured, Simd};
use crate::vector::ranking::{Ranked, sort_nearest};

/// A distance below this share of a point's squared length has no digits left if it comes from dot products.
const CANCELLATION: f32 = 1e-4;
/// From bytes, a distance is off by about a point's step times its length. It must be so many times that.
const LEAST_STEPS: f32 = 16.0;
/// If more than one point in so many is in doubt, floats are faster than mending each.
const MOST_DOUBTED: usize = 8;

/// Scratch for [`Matcher::find`], and its result.
#[derive(Default)]
pub(super) struct Matcher {
    bytes: ByteProducts,
    products: Vec<f32>,
    centre_norms: Vec<f32>,
    point_norms: Vec<f32>,
    /// For each point, the least distance that its products can tell.
    resolutions: Vec<f32>,
    /// The points whose nearest centres all lie within that.
    doubted: Vec<usize>,
    /// A row for each rank and a column for each point: a distance's bits, with the centre in place of `row_mask`.
    smallest: Vec<u32>,
    row_mask: u32,
}

impl Matcher {
    /// Finds the `count` nearest centres of each point. It is fastest if both sets lie around the origin.
    /// Distances are right to a few percent at worst.
    pub fn find(&mut self, centres: &[f32], points: &[f32], dim: usize, count: usize) {
        let simd = Simd::best();
        simd.squared_norms(centres, dim, &mut self.centre_norms);
        match std::ptr::eq(centres, points) {
            true => self.point_norms.clone_from(&self.centre_norms),
            false => simd.squared_norms(points, dim, &mut self.point_norms),
        }
        self.row_mask = self.centre_norms.len().next_power_of_two() as u32 - 1;
        self.smallest.resize(count.min(self.centre_norms.len()) * self.point_norms.len(), 0);
        if !self.find_by_bytes(simd, centres, points) {
            self.find_by_floats(simd, centres, points, dim);
        }
        while let Some(point) = self.doubted.pop() {
            self.find_by_differences(simd, centres, point, &points[point * dim..][..dim]);
        }
    }

    /// Returns whether that served.
    fn find_by_bytes(&mut self, simd: Simd, centres: &[f32], points: &[f32]) -> bool {
        let centres = Measured { vectors: centres, norms: &self.centre_norms };
        let points = Measured { vectors: points, norms: &self.point_norms };
        let Some(steps) = self.bytes.multiply(simd, [centres, points], &mut self.products) else { return false };
        self.resolutions.clear();
        self.resolutions
            .extend(self.point_norms.iter().zip(steps).map(|(norm, step)| LEAST_STEPS * step * norm.sqrt()));
        self.rank_products(simd);
        self.doubted.len() * MOST_DOUBTED <= self.point_norms.len()
    }

    fn find_by_floats(&mut self, simd: Simd, centres: &[f32], points: &[f32], dim: usize) {
        multiply(-2.0, View::new(centres, dim), View::new(points, dim).transposed(), &mut self.products);
        self.resolutions.clear();
        self.resolutions.extend(self.point_norms.iter().map(|norm| CANCELLATION * norm));
        self.rank_products(simd);
    }

    fn rank_products(&mut self, simd: Simd) {
        let norms = [&self.centre_norms[..], &self.point_norms];
        simd.smallest_in_columns(&self.products, norms, self.row_mask, &mut self.smallest);
        let farthest = self.smallest.rchunks(self.point_norms.len().max(1)).next().unwrap_or_default();
        let is_doubted = |&point: &usize| f32::from_bits(farthest[point] & !self.row_mask) < self.resolutions[point];
        self.doubted.clear();
        self.doubted.extend((0..farthest.len()).filter(is_doubted));
    }

    fn find_by_differences(&mut self, simd: Simd, centres: &[f32], point: usize, vector: &[f32]) {
        let distance = |centre: &[f32]| simd.squared_l2(vector, Element::F32, centre.as_bytes(), 1.0);
        let packed = |(number, centre)| distance(centre).to_bits() & !self.row_mask | number;
        let mut all: Vec<u32> = (0..).zip(centres.chunks(vector.len())).map(packed).collect();
        let points = self.point_norms.len();
        sort_nearest(&mut all, self.smallest.len() / points);
        self.smallest[point..].iter_mut().step_by(points).zip(all).for_each(|(out, packed)| *out = packed);
    }

    /// The centres found for a point, nearest first.
    pub fn nearest(&self, point: usize) -> impl Iterator<Item = Ranked> {
        let packed = self.smallest.iter().skip(point).step_by(self.point_norms.len());
        packed.map(|packed| Ranked::new(f32::from_bits(packed & !self.row_mask), packed & self.row_mask))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_centres_found_are_nearly_the_nearest_at_any_width_and_however_tight_the_crowds() {
        let mut random = fastrand::Rng::with_seed(1);
        for (dim, spread, count) in [(3, 1.0, 1), (33, 1.0, 5), (128, 1.0, 9), (128, 0.1, 3), (70, 1e-4, 3)] {
            let crowds: Vec<f32> = (0..4 * dim).map(|_| random.f32() - 0.5).collect();
            let mut draw = |rows: usize| -> Vec<f32> {
                crowds.iter().cycle().take(rows * dim).map(|middle| middle + spread * (random.f32() - 0.5)).collect()
            };
            let (centres, points) = (draw(77), draw(45));
            let mut matcher = Matcher::default();
            matcher.find(&centres, &points, dim, count);
            for (number, point) in points.chunks(dim).enumerate() {
                let distance = |centre: &[f32]| centre.iter().zip(point).map(|(a, b)| (a - b).powi(2)).sum::<f32>();
                let distances: Vec<f32> = centres.chunks(dim).map(distance).collect();
                let mut least = distances.clone();
                least.sort_by(f32::total_cmp);
                let found: Vec<f32> = matcher.nearest(number).map(|centre| distances[centre.index()]).collect();
                assert_eq!(found.len(), count);
                assert!(
                    found.iter().zip(least).all(|(found, least)| (found / least - 1.0).abs() < 0.05),
                    "{dim} {spread}"
                );
            }
        }
    }
}
