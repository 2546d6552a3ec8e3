//! Turning scores on any scale into values that a linear fit can use.

use crate::vector::ranking::Near;

/// A target is the logarithm of this plus the rank: steep among the best rows, and flat among the rest.
const RANK_OFFSET: f32 = 10.0;
/// A row's weight in the fit falls by this power of its offset rank.
const WEIGHT_DECAY: f32 = 0.5;

/// The logarithm of each value's offset rank. Equal values share a rank.
pub(super) fn log_ranks(values: &[f64]) -> Vec<f32> {
    let mut order: Vec<Near<usize>> = values.iter().zip(0..).map(|(&value, index)| Near::new(value, index)).collect();
    order.sort_unstable();
    let mut ranks = vec![0.0; values.len()];
    let mut before = 0;
    for tied in order.chunk_by(|a, b| a.distance() == b.distance()) {
        let rank = (RANK_OFFSET + (before + tied.len() / 2) as f32).ln();
        tied.iter().for_each(|value| ranks[value.item()] = rank);
        before += tied.len();
    }
    ranks
}

/// Each row's weight in the fit. They add up to 1.
pub(super) fn shares(log_ranks: &[f32]) -> Vec<f32> {
    let weights: Vec<f32> = log_ranks.iter().map(|rank| (-WEIGHT_DECAY * rank).exp()).collect();
    let total: f32 = weights.iter().sum();
    weights.iter().map(|weight| weight / total).collect()
}

/// Whether `values` have these ranks.
pub(super) fn is_in_same_order(ranks: &[f32], values: &[f64]) -> bool {
    // Neighbours in the list nearly always settle it, without a sort.
    let agree = |(ranks, values): (&[f32], &[f64])| (ranks[0] < ranks[1]) == (values[0] < values[1]);
    ranks.windows(2).zip(values.windows(2)).all(agree) && ranks == log_ranks(values)
}

/// Values with mean 0 and variance 1 under some shares.
pub(super) struct Standardised {
    pub values: Vec<f32>,
    /// What they were multiplied by: 0 if they were all alike.
    pub scale: f64,
}

impl Standardised {
    pub fn new<T: Copy + Into<f64>>(values: &[T], shares: &[f32]) -> Self {
        let pairs = || values.iter().zip(shares).map(|(&value, &share)| (value.into(), f64::from(share)));
        let total: f64 = pairs().map(|(_, share)| share).sum();
        let mean = pairs().map(|(value, share)| share * value).sum::<f64>() / total;
        let deviation = pairs().map(|(value, share)| share * (value - mean).powi(2)).sum::<f64>().sqrt();
        let scale = if deviation > 1e-12 * mean.abs() { deviation.recip() } else { 0.0 };
        Self { values: pairs().map(|(value, _)| ((value - mean) * scale) as f32).collect(), scale }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_ignore_the_scale_and_ties_share_one() {
        assert_eq!(log_ranks(&[1e30, -2.0, 5.0, 5.0]), [13.0, 10.0, 12.0, 12.0].map(f32::ln));
        assert!(is_in_same_order(&log_ranks(&[3.0, 1.0, 2.0]), &[0.3, 0.1, 0.2]));
        assert!(!is_in_same_order(&log_ranks(&[3.0, 1.0, 2.0]), &[0.2, 0.1, 0.3]));
    }

    #[test]
    fn better_rows_weigh_more() {
        let shares = shares(&[10.0, 40.0].map(f32::ln));
        assert!((shares[0] - 2.0 / 3.0).abs() < 1e-6 && (shares[1] - 1.0 / 3.0).abs() < 1e-6);
    }

    #[test]
    fn values_that_are_all_alike_become_zeros() {
        assert_eq!(Standardised::new(&[7.0f32, 7.0], &[0.5, 0.5]).values, [0.0, 0.0]);
        assert_eq!(Standardised::new(&[1e6f32, 1e6 + 4.0], &[0.5, 0.5]).values, [-1.0, 1.0]);
    }
}
