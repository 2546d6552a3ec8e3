//! Weighted ridge regression, in which a constant and the proxy distance are free of the penalty.
//!
//! Conjugate gradients that start from the last round's answer keep it linear in both the calls and the dimension.

use crate::vector::kernels::Simd;

/// The ridge penalty, in units of the vectors' variance.
const PENALTY: f32 = 2.2;

/// Each slice has a row or a value for each observation.
pub(super) struct Regression<'a> {
    pub simd: Simd,
    pub features: &'a [f32],
    /// The features' squared lengths.
    pub norms: &'a [f32],
    /// The weights of the observations, which add up to 1.
    pub shares: &'a [f32],
    /// Standardised.
    pub proxy: &'a [f32],
}

pub(super) fn add_scaled(target: &mut [f32], factor: f32, values: &[f32]) {
    target.iter_mut().zip(values).for_each(|(target, value)| *target += factor * value);
}

impl Regression<'_> {
    /// Each observation's dot product with `direction`.
    pub fn along(&self, direction: &[f32]) -> Vec<f32> {
        let mut dots = vec![0.0; self.shares.len()];
        self.simd.dots(direction, self.features, &mut dots);
        dots
    }

    /// The weighted mean of the products of two values for each observation.
    pub fn mean_product(&self, a: &[f32], b: &[f32]) -> f32 {
        let weighted: Vec<f32> = a.iter().zip(self.shares).map(|(a, share)| a * share).collect();
        self.simd.dot(&weighted, b)
    }

    /// Takes the best line in the proxy out of `values`, and returns its slope.
    pub fn remove_line(&self, values: &mut [f32]) -> f32 {
        let level = self.simd.dot(values, self.shares);
        let slope = self.mean_product(values, self.proxy);
        values.iter_mut().zip(self.proxy).for_each(|(value, proxy)| *value -= level + slope * proxy);
        slope
    }

    /// Sums the features, each times its share of what a line in the proxy leaves of `values`.
    fn gradient(&self, values: &[f32]) -> Vec<f32> {
        let mut values = values.to_vec();
        self.remove_line(&mut values);
        values.iter_mut().zip(self.shares).for_each(|(value, share)| *value *= share);
        let mut gradient = vec![0.0; self.features.len() / values.len()];
        self.simd.combine(&values, self.features, &mut gradient);
        gradient
    }

    fn variance(&self, dim: usize) -> f32 {
        let mut mean = vec![0.0; dim];
        self.simd.combine(self.shares, self.features, &mut mean);
        self.simd.dot(self.norms, self.shares) - self.simd.dot(&mean, &mean)
    }

    /// Some steps of conjugate gradients. `misses` are what `weights` leave of the target, before and after.
    pub fn improve(&self, weights: &mut [f32], misses: &mut [f32], steps: usize) {
        let penalty = PENALTY * self.variance(weights.len()) / misses.len() as f32;
        let mut residual = self.gradient(misses);
        add_scaled(&mut residual, -penalty, weights);
        let mut step = residual.clone();
        let mut size = self.simd.dot(&residual, &residual);
        for _ in 0..steps {
            let moved = self.along(&step);
            let mut image = self.gradient(&moved);
            add_scaled(&mut image, penalty, &step);
            let length = size / self.simd.dot(&step, &image);
            if !length.is_normal() {
                return;
            }
            add_scaled(weights, length, &step);
            add_scaled(misses, -length, &moved);
            add_scaled(&mut residual, -length, &image);
            let previous = std::mem::replace(&mut size, self.simd.dot(&residual, &residual));
            step.iter_mut().zip(&residual).for_each(|(step, residual)| *step = residual + size / previous * *step);
        }
    }
}
