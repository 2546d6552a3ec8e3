//! What a build measured of its own index: how much a search misses at each level of care.

use zerocopy::little_endian::{F32, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub(crate) const LEVELS: usize = 16;
/// The numbers of results for which misses are stored.
pub(crate) const MEASURED_KS: [usize; 3] = [1, 10, 100];

/// For each of [`MEASURED_KS`] and each level, the share of the true nearest that a search should be expected to
/// miss. It is positive, and falls from level to level.
pub(crate) type Curves = [[F32; LEVELS]; MEASURED_KS.len()];

/// All zero in format version 1, and in a cover tree.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Calibration {
    /// The rows that were searched for.
    pub probes: U32,
    /// How many times larger the estimates' errors are than the codes say.
    pub error_factor: F32,
    /// The means of a default search for those rows: its recall, its reads, and the codes that it swept.
    pub recall: F32,
    pub sectors: F32,
    pub codes_swept: F32,
    pub misses: Curves,
    /// The same under a filter that lets few rows pass, where links are of little use.
    pub filtered_misses: Curves,
}

impl Calibration {
    pub fn is_present(&self) -> bool {
        self.probes.get() > 0
    }

    pub fn is_possible(&self) -> bool {
        let is_curve = |misses: &[F32; LEVELS]| {
            misses[0].get() <= 1.0 && misses.is_sorted_by(|a, b| a.get() >= b.get()) && misses[LEVELS - 1].get() > 0.0
        };
        let mut curves = self.misses.iter().chain(&self.filtered_misses);
        !self.is_present() || (0.01..=100.0).contains(&self.error_factor.get()) && curves.all(is_curve)
    }
}

/// The least level at which a search for `k` rows reaches `recall`, or else the highest. Between two measured
/// numbers of results it takes the more demanding.
pub(crate) fn level_for(curves: &Curves, k: usize, recall: f64) -> f64 {
    let below = MEASURED_KS.partition_point(|&measured| measured <= k).saturating_sub(1);
    let above = MEASURED_KS.partition_point(|&measured| measured < k).min(MEASURED_KS.len() - 1);
    level_on(&curves[below], 1.0 - recall).max(level_on(&curves[above], 1.0 - recall))
}

/// Misses fall about geometrically, so their logarithm is interpolated.
fn level_on(misses: &[F32; LEVELS], allowed: f64) -> f64 {
    let misses = misses.map(|share| f64::from(share.get()));
    match misses.iter().position(|&share| share <= allowed) {
        None => (LEVELS - 1) as f64,
        Some(0) => 0.0,
        Some(level) => level as f64 - (allowed / misses[level]).ln() / (misses[level - 1] / misses[level]).ln(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn levels_are_interpolated_and_the_more_demanding_neighbour_decides() {
        let halving_from = |first: f32| std::array::from_fn(|level| (first / 2f32.powi(level as i32)).into());
        let curves = [0.25, 0.5, 0.125].map(halving_from);
        let levels = [1, 5, 10, 50, 100, 5000].map(|k| level_for(&curves, k, 1.0 - 1.0 / 32.0));
        assert_eq!(levels, [3.0, 4.0, 4.0, 4.0, 2.0, 2.0]);
        assert!((level_for(&curves, 10, 1.0 - 0.125f64.sqrt()) - 0.5).abs() < 1e-9);
        assert_eq!([0.1, 1.0 - 1e-9].map(|recall| level_for(&curves, 10, recall)), [0.0, 15.0]);
    }
}
