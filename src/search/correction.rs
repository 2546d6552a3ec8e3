//! What guided search learns: the expensive metric as a line in the proxy distance, plus a ridge regression
//! on the proxy vector for what the line misses.
//!
//! It falls back from scores to their ranks, so any scorer's scale will do. Conjugate gradients that start
//! from the last round's answer keep a fit linear in both the calls and the dimension.

use zerocopy::IntoBytes;

use crate::Element;
use crate::kernels::Simd;
use crate::metric::Ranked;

/// The target is the logarithm of this plus the rank: steep among the best rows, and flat among the rest.
const RANK_OFFSET: f32 = 10.0;
/// A row's weight in the fit falls by this power of its offset rank.
const WEIGHT_DECAY: f32 = 0.5;
/// The ridge penalty, in units of the vectors' variance.
const PENALTY: f32 = 2.2;
/// The least weight of the proxy, in deviations of the target. Scored rows span too narrow a range of proxy
/// distances to show how much it matters beyond them.
const LEAST_SLOPE: f32 = 0.3;
/// The correlation with the ranks above which the scores themselves are fitted.
const LEAST_AGREEMENT: f32 = 0.85;
const ITERATIONS: usize = 3;

#[derive(Default)]
pub(super) struct Correction {
    /// A row for each scored vector: less `origin`, times `unit`, so that no product overflows.
    features: Vec<f32>,
    /// Their squared lengths.
    norms: Vec<f32>,
    origin: Vec<f32>,
    unit: f32,
    proxy: Vec<f32>,
    expensive: Vec<f32>,
    weights: Vec<f32>,
    /// The prediction is `slope × proxy distance + direction · vector`, up to a constant.
    pub slope: f32,
    pub direction: Vec<f32>,
    /// For each observation, how much farther it is than predicted.
    pub misses: Vec<f32>,
}

fn dot(simd: Simd, a: &[f32], b: &[f32]) -> f32 {
    simd.dot_and_norm(a, Element::F32, b.as_bytes()).0
}

fn add_scaled(target: &mut [f32], factor: f32, values: &[f32]) {
    target.iter_mut().zip(values).for_each(|(target, value)| *target += factor * value);
}

/// Values with mean 0 and variance 1 under `shares`, and what they were multiplied by: 0 if they are all alike.
fn standardised(values: &[f32], shares: &[f32]) -> (Vec<f32>, f64) {
    let pairs = || values.iter().zip(shares).map(|(&value, &share)| (f64::from(value), f64::from(share)));
    let mean = pairs().map(|(value, share)| share * value).sum::<f64>() / pairs().map(|pair| pair.1).sum::<f64>();
    let deviation = pairs().map(|(value, share)| share * (value - mean).powi(2)).sum::<f64>().sqrt();
    let scale = if deviation > 1e-7 * mean.abs() { deviation.recip() } else { 0.0 };
    (pairs().map(|(value, _)| ((value - mean) * scale) as f32).collect(), scale)
}

/// The logarithm of each value's offset rank. Equal values share a rank.
fn log_ranks(values: &[f32]) -> Vec<f32> {
    let mut order: Vec<Ranked> = (0..).zip(values).map(|(place, &value)| Ranked::new(value, place)).collect();
    order.sort_unstable();
    let (mut ranks, mut before) = (vec![0.0; values.len()], 0);
    for tied in order.chunk_by(|a, b| a.distance() == b.distance()) {
        tied.iter().for_each(|row| ranks[row.index()] = (RANK_OFFSET + (before + tied.len() / 2) as f32).ln());
        before += tied.len();
    }
    ranks
}

fn is_in_same_order(ranks: &[f32], values: &[f32]) -> bool {
    // Neighbours in the list nearly always settle it, without a sort.
    let agree = |(ranks, values): (&[f32], &[f32])| (ranks[0] < ranks[1]) == (values[0] < values[1]);
    ranks.windows(2).zip(values.windows(2)).all(agree) && ranks == log_ranks(values)
}

/// One weighted least-squares problem, in which the constant and the proxy distance are free of the penalty.
struct Problem<'a> {
    simd: Simd,
    features: &'a [f32],
    norms: &'a [f32],
    shares: Vec<f32>,
    proxy: Vec<f32>,
}

impl Problem<'_> {
    fn along(&self, direction: &[f32]) -> Vec<f32> {
        let mut dots = vec![0.0; self.shares.len()];
        self.simd.dots(direction, self.features, &mut dots);
        dots
    }

    /// The weighted mean of the products of two values for each observation.
    fn mean_product(&self, a: &[f32], b: &[f32]) -> f32 {
        let weighted: Vec<f32> = a.iter().zip(&self.shares).map(|(a, share)| a * share).collect();
        dot(self.simd, &weighted, b)
    }

    /// Takes the best line in the proxy out of `values`, and returns its slope.
    fn remove_line(&self, values: &mut [f32]) -> f32 {
        let (level, slope) = (dot(self.simd, values, &self.shares), self.mean_product(values, &self.proxy));
        values.iter_mut().zip(&self.proxy).for_each(|(value, proxy)| *value -= level + slope * proxy);
        slope
    }

    /// Sums the features, each times its share of what a line in the proxy leaves of `values`.
    fn pull_of(&self, mut values: Vec<f32>) -> Vec<f32> {
        self.remove_line(&mut values);
        values.iter_mut().zip(&self.shares).for_each(|(value, share)| *value *= share);
        let mut pull = vec![0.0; self.features.len() / values.len()];
        self.simd.combine(&values, self.features, &mut pull);
        pull
    }

    fn variance(&self, dim: usize) -> f32 {
        let mut mean = vec![0.0; dim];
        self.simd.combine(&self.shares, self.features, &mut mean);
        dot(self.simd, self.norms, &self.shares) - dot(self.simd, &mean, &mean)
    }

    /// `misses` are what `weights` leave of the target, before and after.
    fn improve(&self, weights: &mut [f32], misses: &mut [f32]) {
        let (simd, penalty) = (self.simd, PENALTY * self.variance(weights.len()) / misses.len() as f32);
        let mut residual = self.pull_of(misses.to_vec());
        add_scaled(&mut residual, -penalty, weights);
        let (mut step, mut size) = (residual.clone(), dot(simd, &residual, &residual));
        for _ in 0..ITERATIONS {
            let moved = self.along(&step);
            let mut image = self.pull_of(moved.clone());
            add_scaled(&mut image, penalty, &step);
            let length = size / dot(simd, &step, &image);
            if !length.is_normal() {
                return;
            }
            add_scaled(weights, length, &step);
            add_scaled(misses, -length, &moved);
            add_scaled(&mut residual, -length, &image);
            let previous = std::mem::replace(&mut size, dot(simd, &residual, &residual));
            step.iter_mut().zip(&residual).for_each(|(step, residual)| *step = residual + size / previous * *step);
        }
    }
}

impl Correction {
    pub fn reset(&mut self, dim: usize) {
        for values in [
            &mut self.features,
            &mut self.norms,
            &mut self.origin,
            &mut self.proxy,
            &mut self.expensive,
            &mut self.weights,
        ] {
            values.clear();
        }
        self.unit = 0.0;
        self.weights.resize(dim, 0.0);
        self.direction.resize(dim, 0.0);
    }

    pub fn observations(&self) -> usize {
        self.proxy.len()
    }

    pub fn observe(&mut self, simd: Simd, vector: &[f32], proxy: f32, expensive: f32) {
        if self.origin.is_empty() {
            self.origin.extend_from_slice(vector);
        }
        if self.unit == 0.0 {
            let largest = vector.iter().zip(&self.origin).fold(0.0, |most: f32, (v, o)| most.max((v - o).abs()));
            self.unit = if largest > 1e-30 { largest.recip() } else { 0.0 };
        }
        self.features.extend(vector.iter().zip(&self.origin).map(|(value, origin)| (value - origin) * self.unit));
        let feature = &self.features[self.features.len() - vector.len()..];
        self.norms.push(dot(simd, feature, feature));
        self.proxy.push(proxy);
        self.expensive.push(expensive);
    }

    /// There must be an observation.
    pub fn fit(&mut self, simd: Simd) {
        let ranks = log_ranks(&self.expensive);
        let mut shares: Vec<f32> = ranks.iter().map(|rank| (-WEIGHT_DECAY * rank).exp()).collect();
        let total: f32 = shares.iter().sum();
        shares.iter_mut().for_each(|share| *share /= total);
        let ((proxy, proxy_scale), (mut target, _)) =
            (standardised(&self.proxy, &shares), standardised(&ranks, &shares));
        let problem = Problem { simd, features: &self.features, norms: &self.norms, shares, proxy };
        // Scores say more than their ranks, unless their scale is so warped that the two disagree.
        let (scores, _) = standardised(&self.expensive, &problem.shares);
        if problem.mean_product(&scores, &target) > LEAST_AGREEMENT {
            target = scores;
        }
        // While the proxy has every scored row in the right order, there is nothing to correct.
        if is_in_same_order(&ranks, &self.proxy) {
            self.weights.fill(0.0);
        } else {
            add_scaled(&mut target, -1.0, &problem.along(&self.weights));
            problem.improve(&mut self.weights, &mut target);
        }
        let slope = problem.remove_line(&mut target).max(LEAST_SLOPE);
        self.misses = target;
        self.slope = if proxy_scale > 0.0 { (f64::from(slope) * proxy_scale) as f32 } else { 1.0 };
        self.direction.iter_mut().zip(&self.weights).for_each(|(direction, weight)| *direction = weight * self.unit);
    }
}
