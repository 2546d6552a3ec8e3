//! From what some searches missed to what others should be expected to.

use super::probes::KINDS;
use crate::format::calibration::{Curves, LEVELS, MEASURED_KS};
use crate::search::care::TOLERANCE_STEP;
use crate::search::trial::Outcome;

/// Real queries miss up to so many times as much as probes do.
const MARGIN: f64 = 1.2;
/// A search for one row loses all of its answer or none, so its mean over a set of queries varies the most.
const MARGIN_FOR_ONE: f64 = 1.3;
/// However easily an index finds its own rows, a query from elsewhere may miss this share at level 0. On text and
/// image embeddings, such queries miss about alike at each level, since the sweep adapts to them.
const LEAST_FIRST_MISSES: f64 = 0.23;

/// For each of [`MEASURED_KS`], those of one kind of probe after another in turn.
pub(super) type Outcomes = [Vec<Outcome>; MEASURED_KS.len()];

pub(super) fn curves(outcomes: &Outcomes) -> Curves {
    let [one, ten, hundred] = std::array::from_fn(|index| curve(&outcomes[index], MEASURED_KS[index]));
    // Searches for one row give few misses to count, and those for a hundred are few. So neither is taken to be
    // easier than those for ten.
    [(one, MARGIN_FOR_ONE), (ten, 1.0), (hundred, 1.0)].map(|(curve, margin)| {
        std::array::from_fn(|level| (curve[level].max(margin * ten[level]).min(1.0) as f32).into())
    })
}

/// At each level, the misses of the kind of probe that has the most.
fn curve(outcomes: &[Outcome], k: usize) -> [f64; LEVELS] {
    let mut curve: [f64; LEVELS] = std::array::from_fn(|level| {
        let share = |outcome: &Outcome| outcome.misses.get(level).map_or(0.0, |&misses| misses as f64 / k as f64);
        let of_kind = |kind| cautious_mean(&outcomes.iter().skip(kind).step_by(KINDS).map(share).collect::<Vec<_>>());
        (MARGIN * (0..KINDS).map(of_kind).fold(0.0, f64::max)).min(1.0)
    });
    // A sample soon runs out of misses. That says little, so they are taken to fall no faster than the tolerance.
    curve[0] = curve[0].max(LEAST_FIRST_MISSES);
    for level in 1..LEVELS {
        curve[level] = curve[level].max(curve[level - 1] * TOLERANCE_STEP);
    }
    for level in (1..LEVELS).rev() {
        curve[level - 1] = curve[level - 1].max(curve[level]);
    }
    curve
}

/// The mean, and one standard error.
fn cautious_mean(shares: &[f64]) -> f64 {
    let count = shares.len() as f64;
    let mean = shares.iter().sum::<f64>() / count;
    let variance = shares.iter().map(|share| (share - mean).powi(2)).sum::<f64>() / count;
    mean + (variance / count).sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_two_kinds(misses: [&[usize]; KINDS]) -> [f64; LEVELS] {
        let outcome = |probe: usize| Outcome { misses: misses[probe % KINDS].to_vec(), ..Outcome::default() };
        curve(&(0..32).map(outcome).collect::<Vec<_>>(), 10)
    }

    #[test]
    fn the_harder_kind_decides_and_a_sample_without_misses_promises_no_perfection() {
        let curve = of_two_kinds([&[0], &[5, 4, 0]]);
        for (share, expected) in curve.into_iter().zip([0.5, 0.4, 0.4 * 0.6, 0.4 * 0.36].map(|share| MARGIN * share)) {
            assert!((share - expected).abs() < 1e-9, "{curve:?}");
        }
        assert!(of_two_kinds([&[0], &[0]]).iter().all(|&share| share > 0.0));
    }
}
