//! The middle of some points and how far they lie from it, in a way that a few outliers do not change.

use zerocopy::IntoBytes;

use super::dense::mean;
use crate::vector::element::Element;
use crate::vector::kernels::Simd;

/// The points that are tried as a typical one.
const TRIED: usize = 3;
/// A point is an outlier if it is so many times farther from a typical one than most, and few others are.
const OUTLYING: f64 = 8.0;
const MOST_OUTLIERS: f64 = 0.25;

fn distances(from: &[f32], points: &[f32]) -> Vec<f64> {
    points.chunks(from.len()).map(|point| Simd::best().wide_l2(from, Element::F32, point.as_bytes()).sqrt()).collect()
}

/// The median of those that are not zero, or else zero.
pub(super) fn typical(mut distances: Vec<f64>) -> f64 {
    distances.retain(|&distance| distance > 0.0);
    let middle = distances.len().saturating_sub(1) / 2;
    if distances.is_empty() { 0.0 } else { *distances.select_nth_unstable_by(middle, f64::total_cmp).1 }
}

/// The mean of the points that are no outliers.
pub(super) fn centre_of(points: &[f32], dim: usize) -> Vec<f32> {
    let count = points.len() / dim;
    let around = |point| {
        let distances = distances(point, points);
        (typical(distances.clone()), distances)
    };
    let tried = points.chunks(dim).step_by(count.div_ceil(TRIED).max(1)).map(around);
    let (spread, distances) = tried.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
    let is_inlier = |distance: f64| distance <= OUTLYING * spread;
    let outliers = distances.iter().filter(|&&distance| !is_inlier(distance)).count();
    let keeps_all = outliers as f64 > MOST_OUTLIERS * count as f64;
    mean(points.chunks(dim).zip(distances).filter(|&(_, it)| keeps_all || is_inlier(it)).map(|(point, _)| point), dim)
}

/// The typical distance of the points from `centre`. Zero only if they all lie there.
pub(super) fn spread_of(points: &[f32], centre: &[f32]) -> f64 {
    typical(distances(centre, points))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outlier_moves_neither_the_centre_nor_the_spread_wherever_it_stands() {
        for place in 0..=6 {
            let mut points = vec![1.0, 2.0, 3.0, 5.0, 6.0, 7.0];
            points.insert(place, 1e15);
            assert_eq!(centre_of(&points, 1), [4.0]);
            assert_eq!(spread_of(&points, &[4.0]), 2.0);
        }
    }

    #[test]
    fn two_crowds_are_no_outliers_of_one_another() {
        assert_eq!(centre_of(&[0.0, 0.5, 1.0, 1.5, 1000.0, 1003.0, 1001.0], 1), [3007.0 / 7.0]);
        assert_eq!(centre_of(&[], 2), [0.0, 0.0]);
    }
}
