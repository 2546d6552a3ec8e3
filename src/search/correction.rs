//! What guided search learns: the expensive distance as a line in the proxy distance, plus a ridge
//! regression on the proxy vector for what the line misses.

use zerocopy::IntoBytes;

use crate::Element;
use crate::kernels::Simd;

pub fn knob(name: &str, default: f32) -> f32 {
    static ALL: std::sync::LazyLock<std::collections::HashMap<String, f32>> =
        std::sync::LazyLock::new(|| std::env::vars().filter_map(|(k, v)| Some((k, v.parse().ok()?))).collect());
    ALL.get(name).copied().unwrap_or(default)
}

#[derive(Default)]
pub(super) struct Correction {
    /// A row for each scored vector: less `origin`, times `unit`, so that no product overflows.
    features: Vec<f32>,
    origin: Vec<f32>,
    unit: f32,
    proxy: Vec<f32>,
    expensive: Vec<f32>,
    weights: Vec<f32>,
    /// The prediction is `slope × proxy distance + direction · vector`, up to a constant.
    pub slope: f32,
    pub direction: Vec<f32>,
}

fn dot(simd: Simd, a: &[f32], b: &[f32]) -> f32 {
    simd.dot_and_norm(a, Element::F32, b.as_bytes()).0
}

fn add_scaled(target: &mut [f32], factor: f32, values: &[f32]) {
    target.iter_mut().zip(values).for_each(|(target, value)| *target += factor * value);
}

/// Values with mean 0 and variance 1 under `shares`, and the deviation that they were divided by.
fn standardised(values: &[f32], shares: &[f32]) -> (Vec<f32>, f64) {
    let weighted = |term: &dyn Fn(f64) -> f64| -> f64 {
        values.iter().zip(shares).map(|(&value, &share)| f64::from(share) * term(value.into())).sum()
    };
    let mean = weighted(&|value| value) / weighted(&|_| 1.0);
    let deviation = weighted(&|value| (value - mean).powi(2)).sqrt();
    let scale = if deviation > 1e-7 * mean.abs() { deviation.recip() } else { 0.0 };
    (values.iter().map(|&value| ((f64::from(value) - mean) * scale) as f32).collect(), scale)
}

impl Correction {
    pub fn reset(&mut self, dim: usize) {
        for values in [&mut self.features, &mut self.origin, &mut self.proxy, &mut self.expensive, &mut self.weights] {
            values.clear();
        }
        self.unit = 0.0;
        self.weights.resize(dim, 0.0);
        self.direction.resize(dim, 0.0);
    }

    pub fn observations(&self) -> usize {
        self.proxy.len()
    }

    pub fn observe(&mut self, vector: &[f32], proxy: f32, expensive: f32) {
        if self.origin.is_empty() {
            self.origin.extend_from_slice(vector);
        }
        if self.unit == 0.0 {
            let largest = vector.iter().zip(&self.origin).fold(0.0, |most: f32, (v, o)| most.max((v - o).abs()));
            self.unit = if largest > 1e-30 { largest.recip() } else { 0.0 };
        }
        self.features.extend(vector.iter().zip(&self.origin).map(|(value, origin)| (value - origin) * self.unit));
        self.proxy.push(proxy);
        self.expensive.push(expensive);
    }

    pub fn fit(&mut self, simd: Simd) {
        let (count, dim) = (self.proxy.len(), self.weights.len());
        let mut order: Vec<usize> = (0..count).collect();
        order.sort_by(|&a, &b| self.expensive[a].total_cmp(&self.expensive[b]));
        let mut shares = vec![0.0; count];
        let mut target = self.expensive.clone();
        let (wp, rt) = (knob("WP", 0.0), knob("RT", 0.0));
        for (rank, &row) in order.iter().enumerate() {
            shares[row] = (rank as f32 + 10.0).powf(-wp);
            if rt > 0.0 {
                target[row] = (rank as f32 + rt).powf(knob("RP", 0.1));
            }
        }
        let total: f32 = shares.iter().sum();
        shares.iter_mut().for_each(|share| *share /= total);
        let (proxy, proxy_scale) = standardised(&self.proxy, &shares);
        let (target, _) = standardised(&target, &shares);
        let mean_of = |a: &[f32], b: Option<&[f32]>| -> f32 {
            (0..count).map(|i| shares[i] * a[i] * b.map_or(1.0, |b| b[i])).sum()
        };
        let joint = knob("JOINT", 1.0);

        let mut mean = vec![0.0; dim];
        simd.combine(&shares, &self.features, &mut mean);
        let rows = || self.features.chunks(dim);
        let spread: f32 =
            rows().zip(&shares).map(|(row, s)| s * simd.squared_l2(&mean, Element::F32, row.as_bytes(), 1.0)).sum();
        let penalty = knob("LAM", 0.7) * spread / count as f32;
        let gradient = |mut misses: Vec<f32>, joint: f32| {
            let (level, tilt) = (mean_of(&misses, None), joint * mean_of(&misses, Some(&proxy)));
            for i in 0..count {
                misses[i] = shares[i] * (misses[i] - level - tilt * proxy[i]);
            }
            let mut gradient = vec![0.0; dim];
            simd.combine(&misses, &self.features, &mut gradient);
            gradient
        };
        let along = |direction: &[f32]| -> Vec<f32> { rows().map(|row| dot(simd, direction, row)).collect() };
        let apply = |direction: &[f32]| {
            let mut image = gradient(along(direction), joint);
            add_scaled(&mut image, penalty, direction);
            image
        };

        let mut residual = gradient(target.clone(), 1.0);
        add_scaled(&mut residual, -1.0, &apply(&self.weights));
        let (mut step, mut size) = (residual.clone(), dot(simd, &residual, &residual));
        for _ in 0..knob("CG", 6.0) as usize {
            let image = apply(&step);
            let length = size / dot(simd, &step, &image);
            if !length.is_normal() {
                break;
            }
            add_scaled(&mut self.weights, length, &step);
            add_scaled(&mut residual, -length, &image);
            let previous = std::mem::replace(&mut size, dot(simd, &residual, &residual));
            step.iter_mut().zip(&residual).for_each(|(step, residual)| *step = residual + size / previous * *step);
        }

        let mut rest = target;
        add_scaled(&mut rest, -joint, &along(&self.weights));
        let slope = mean_of(&rest, Some(&proxy)).max(knob("FLOOR", 0.2)) * knob("SM", 1.0);
        self.slope = if proxy_scale > 0.0 { (f64::from(slope) * proxy_scale) as f32 } else { 1.0 };
        self.direction.iter_mut().zip(&self.weights).for_each(|(direction, weight)| *direction = weight * self.unit);
    }
}
