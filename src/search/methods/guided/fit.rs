//! What guided search learns: the expensive metric as a line in the proxy distance, plus a ridge regression
//! on the proxy vector for what the line misses.

use super::regression::{Regression, add_scaled};
use super::targets::{Standardised, is_in_same_order, log_ranks, shares};
use crate::vector::kernels::Simd;

/// The least weight of the proxy, in deviations of the target. Scored rows span too narrow a range of proxy
/// distances to show how much it matters beyond them.
const LEAST_SLOPE: f32 = 0.3;
/// The correlation with the ranks above which the scores themselves are fitted.
const LEAST_AGREEMENT: f32 = 0.85;

/// It predicts `slope × proxy distance + direction · vector`, up to a constant.
#[derive(Default)]
pub(super) struct Fit {
    pub slope: f64,
    pub direction: Vec<f32>,
    /// For each observation, how much farther it is than predicted.
    pub misses: Vec<f32>,
    /// A row for each observed vector: less `origin`, times `unit`, so that no product overflows.
    features: Vec<f32>,
    /// Their squared lengths.
    norms: Vec<f32>,
    /// The first vector.
    origin: Vec<f32>,
    /// Zero until a vector differs from the first.
    unit: f32,
    /// The proxy distance of each observation.
    proxy: Vec<f64>,
    /// `direction`, for features in place of vectors.
    weights: Vec<f32>,
}

impl Fit {
    pub fn reset(&mut self, dim: usize) {
        for values in [&mut self.features, &mut self.norms, &mut self.origin, &mut self.weights] {
            values.clear();
        }
        self.proxy.clear();
        self.unit = 0.0;
        self.weights.resize(dim, 0.0);
        self.direction.resize(dim, 0.0);
    }

    pub fn observe(&mut self, simd: Simd, vector: &[f32], proxy: f64) {
        if self.origin.is_empty() {
            self.origin.extend_from_slice(vector);
        }
        if self.unit == 0.0 {
            let largest = vector.iter().zip(&self.origin).fold(0.0, |most: f32, (v, o)| most.max((v - o).abs()));
            self.unit = if largest > 1e-30 { largest.recip() } else { 0.0 };
        }
        self.features.extend(vector.iter().zip(&self.origin).map(|(value, origin)| (value - origin) * self.unit));
        let feature = &self.features[self.features.len() - vector.len()..];
        self.norms.push(simd.dot(feature, feature));
        self.proxy.push(proxy);
    }

    /// `expensive` has a distance for each observation, of which there must be one.
    pub fn update(&mut self, simd: Simd, expensive: &[f64], steps: usize) {
        let ranks = log_ranks(expensive);
        let shares = shares(&ranks);
        let proxy = Standardised::new(&self.proxy, &shares);
        let regression =
            Regression { simd, features: &self.features, norms: &self.norms, shares: &shares, proxy: &proxy.values };
        let mut misses = target(&regression, expensive, &ranks);
        // While the proxy has every scored row in the right order, there is nothing to correct.
        if is_in_same_order(&ranks, &self.proxy) {
            self.weights.fill(0.0);
        } else {
            add_scaled(&mut misses, -1.0, &regression.along(&self.weights));
            regression.improve(&mut self.weights, &mut misses, steps);
        }
        let slope = regression.remove_line(&mut misses).max(LEAST_SLOPE);
        self.misses = misses;
        self.slope = if proxy.scale > 0.0 { f64::from(slope) * proxy.scale } else { 1.0 };
        self.direction.iter_mut().zip(&self.weights).for_each(|(direction, weight)| *direction = weight * self.unit);
    }
}

/// What is fitted. Scores say more than their ranks, unless their scale is so warped that the two disagree.
fn target(regression: &Regression<'_>, scores: &[f64], ranks: &[f32]) -> Vec<f32> {
    let scores = Standardised::new(scores, regression.shares).values;
    let ranks = Standardised::new(ranks, regression.shares).values;
    if regression.mean_product(&scores, &ranks) > LEAST_AGREEMENT { scores } else { ranks }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A fit to 200 random points in 8 dimensions, whose proxy distance is random too.
    fn fitted(expensive: impl Fn(f32, &[f32]) -> f32) -> Fit {
        let mut random = fastrand::Rng::with_seed(1);
        let mut fit = Fit::default();
        fit.reset(8);
        let mut scores = Vec::new();
        for _ in 0..200 {
            let vector: Vec<f32> = (0..8).map(|_| random.f32()).collect();
            let proxy = random.f32();
            fit.observe(Simd::best(), &vector, proxy.into());
            scores.push(expensive(proxy, &vector).into());
        }
        fit.update(Simd::best(), &scores, 3);
        fit
    }

    fn assert_corrects_by_axis_3(fit: &Fit, tolerance: f32) {
        for (axis, weight) in fit.direction.iter().enumerate() {
            let expected = if axis == 3 { 2.0 } else { 0.0 };
            assert!(
                (weight / fit.slope as f32 - expected).abs() < tolerance,
                "{:?} at slope {}",
                fit.direction,
                fit.slope
            );
        }
    }

    #[test]
    fn it_finds_the_direction_in_which_the_proxy_is_wrong() {
        assert_corrects_by_axis_3(&fitted(|proxy, vector| proxy + 2.0 * vector[3]), 0.2);
    }

    #[test]
    fn scores_on_a_warped_scale_are_fitted_by_their_ranks() {
        assert_corrects_by_axis_3(&fitted(|proxy, vector| (20.0 * (proxy + 2.0 * vector[3])).exp()), 0.4);
    }

    #[test]
    fn a_proxy_that_has_the_order_right_is_left_alone() {
        let fit = fitted(|proxy, _| proxy.powi(3));
        assert!(fit.slope > 0.0 && fit.direction == [0.0; 8]);
    }
}
