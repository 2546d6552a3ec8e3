//! How careful a search is that aims at a recall. One level sets every rule, and a build measures what each
//! level misses on its own index. `format-spec/graph.md` fixes what a level means.

use super::scope::Scope;
use crate::base::error::{Error, Result};
use crate::format::calibration::{Calibration, LEVELS, level_for};
use crate::format::graph::GraphKind;
use crate::segment::Segment;
use crate::segment::set::Segments;

/// The recall of a search that is given neither a recall nor a list. In a small index, nearly exact answers cost
/// only a few reads more.
const DEFAULT_RECALL: f64 = 0.97;
const SMALL_INDEX_RECALL: f64 = 0.999;
const SMALL_INDEX_ROWS: u32 = 2048;
/// An index this small is read whole, which makes its answers exact. So are this many rows that pass a filter.
pub(crate) const TINY_ROWS: usize = 256;
/// The tolerance at level 0, and what each level multiplies it by.
const FIRST_TOLERANCE: f64 = 0.2;
pub(crate) const TOLERANCE_STEP: f64 = 0.6;
/// Most queries use up little of their tolerance, so probes may show a large one to be enough. A query among many
/// near ties uses most of it, so it is never more than this many times the misses that the recall allows.
const MOST_TOLERANCE: f64 = 1.5;
/// A filter may cut through a crowd of rows, and so leave more near ties than any probe met.
const FILTERED_TOLERANCE: f64 = 1.0 / 6.0;
/// The two terms of [`Care::clusters_due`] at level 0, and what each level multiplies them by.
const FIRST_BREADTH: f64 = 10.0;
const BREADTH_STEP: f64 = 1.3;
const FIRST_PATIENCE: f64 = 2.2;
const PATIENCE_STEP: f64 = 1.1;
/// With codes on disk: how many rows beyond those wanted a walk keeps at level 0, and what each level multiplies
/// that by.
const FIRST_SURPLUS: f64 = 5.0;
const SURPLUS_STEP: f64 = 1.4;
const HIGHEST_LEVEL: f64 = (LEVELS - 1) as f64;
/// A candidate is not worth keeping if its odds are this share of the tolerance.
const NEGLIGIBLE: f64 = 1.0 / 20.0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Care {
    level: f64,
    /// Whether links can be counted on to lead to what a sweep has missed.
    pub(super) has_help_from_links: bool,
    /// For each wanted row, the number of unread candidates that may be expected to belong in the answer.
    pub(super) tolerance: f64,
    breadth: f64,
    /// Above 2, so that a sweep does not end while the best codes come from anywhere.
    patience: f64,
    /// See [`Calibration::error_factor`].
    pub(super) error_factor: f64,
}

impl Care {
    pub fn at(level: f64, error_factor: f64) -> Self {
        let is_highest = level >= HIGHEST_LEVEL;
        Self {
            level,
            has_help_from_links: true,
            tolerance: FIRST_TOLERANCE * TOLERANCE_STEP.powf(level),
            breadth: FIRST_BREADTH * BREADTH_STEP.powf(level),
            patience: if is_highest { f64::INFINITY } else { FIRST_PATIENCE * PATIENCE_STEP.powf(level) },
            error_factor,
        }
    }

    /// What it takes to find `wanted` rows with this recall. `None` if some segment has not been measured.
    pub(super) fn for_recall(scope: &Scope<'_>, wanted: usize, recall: Option<f64>) -> Option<Self> {
        let segments = scope.segments;
        let measured = segments.linked().filter(|segment| !needs_no_measure(segment));
        let calibrations = measured.map(|segment| &segment.layout().header.calibration);
        let recall = recall.unwrap_or(default_recall(segments.live_rows()));
        let is_selective = scope.may_be_selective();
        let is_measured = calibrations.clone().all(Calibration::is_present);
        let mut care = is_measured.then(|| Self::by(calibrations, wanted, recall, is_selective))?;
        if scope.filter.is_some() {
            care.tolerance *= FILTERED_TOLERANCE;
        }
        Some(care)
    }

    /// Enough for each of `calibrations`. With none it is the highest level, which costs little in tiny segments.
    pub fn by<'a>(
        calibrations: impl Iterator<Item = &'a Calibration> + Clone,
        wanted: usize,
        recall: f64,
        is_selective: bool,
    ) -> Self {
        let level_of = |calibration: &Calibration| {
            let filtered = if is_selective { level_for(&calibration.filtered_misses, wanted, recall) } else { 0.0 };
            level_for(&calibration.misses, wanted, recall).max(filtered)
        };
        let level = calibrations.clone().map(level_of).reduce(f64::max);
        let error_factor = calibrations.map(|it| f64::from(it.error_factor.get())).reduce(f64::max);
        let mut care = Self::at(level.unwrap_or(LEVELS as f64), error_factor.unwrap_or(1.0));
        care.tolerance = care.tolerance.min(MOST_TOLERANCE * (1.0 - recall));
        if is_selective { care.without_help_from_links() } else { care }
    }

    /// The sweep grows in step with the ranks of its best codes, so that its recall does not depend on how few
    /// rows pass a filter.
    pub fn without_help_from_links(self) -> Self {
        Self { patience: self.patience.max(self.breadth / 4.0), has_help_from_links: false, ..self }
    }

    /// The list of a walk among codes on disk. It cannot stand in for any of the sweep: links serve the build's probes
    /// far better than they serve queries from elsewhere.
    pub(super) fn list_on_disk(&self, wanted: usize) -> usize {
        let surplus = FIRST_SURPLUS * SURPLUS_STEP.powf(self.level.min(HIGHEST_LEVEL));
        wanted + (surplus * (wanted as f64 / 10.0).sqrt().max(1.0)).ceil() as usize
    }

    /// How many clusters to sweep, if those that hold the best codes have this mean rank, counted from 1.
    /// Links make up for much of what a short sweep misses, so at first the number grows only as the root.
    pub(super) fn clusters_due(&self, mean_rank: f64) -> usize {
        (self.breadth * mean_rank.sqrt()).max(self.patience * mean_rank).ceil() as usize
    }

    /// For a segment that holds only this share of the best codes, and so of what a short sweep misses. Misses fall
    /// about as the square of the breadth, so the cube root spreads the work best.
    pub(super) fn for_share(self, share: f64) -> Self {
        Self { breadth: self.breadth * share.cbrt(), ..self }
    }

    /// A candidate that is more deviations than this beyond the answer is not worth keeping.
    pub(super) fn deviations(&self, wanted: usize) -> f64 {
        // It inverts the leading term of `odds_at`, and so errs on the far side.
        let least_odds = NEGLIGIBLE * self.tolerance * (wanted as f64).sqrt().min(10.0);
        self.error_factor * (-least_odds.ln() / 1.7).max(1.5)
    }
}

pub(crate) fn default_recall(rows: u32) -> f64 {
    if rows <= SMALL_INDEX_ROWS { SMALL_INDEX_RECALL } else { DEFAULT_RECALL }
}

/// The chance that a row is nearer than some bound, if its estimate is so many deviations beyond that: the
/// normal distribution, by a logistic approximation.
pub(super) fn odds_at(deviations: f64) -> f64 {
    1.0 / (1.0 + (1.7 * deviations + 0.07 * deviations.powi(3)).exp())
}

/// Every sweep covers all of a tiny segment.
fn needs_no_measure(segment: &Segment) -> bool {
    segment.layout().rows as usize <= TINY_ROWS && !segment.layout().is_version_1()
}

/// Refuses a recall that the index cannot vouch for.
pub(super) fn check_measured(segments: &Segments) -> Result<()> {
    for segment in segments {
        let name = &segment.graph.seal.name;
        if segment.layout().kind == GraphKind::CoverTree {
            return Err(Error::input(name, "is a cover tree, which aims at no recall", "set its epsilon instead"));
        }
        let is_measured =
            segment.layout().header.calibration.is_present() || needs_no_measure(segment) || segment.logged.is_some();
        if !is_measured && segments.stored_rows() as usize > TINY_ROWS {
            let cause = "has not measured its recall, as no index of format version 1 has";
            return Err(Error::input(name, cause, "run `bimetric build` on its vectors again, or give a list size"));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_ends_soon_if_the_best_codes_came_first_and_never_if_they_come_from_anywhere() {
        let care = Care::at(0.0, 1.0);
        assert_eq!([1.0, 4.0].map(|mean_rank| care.clusters_due(mean_rank)), [10, 20]);
        for swept in [8, 800, 80_000] {
            assert!(care.clusters_due(swept as f64 / 2.0) > swept);
        }
        assert_eq!(Care::at((LEVELS - 1) as f64, 1.0).clusters_due(1.0), usize::MAX);
    }

    #[test]
    fn odds_follow_the_normal_distribution() {
        for (deviations, tail) in [(-1.0, 0.841), (0.0, 0.5), (1.0, 0.159), (2.0, 0.0228), (3.0, 0.00135)] {
            assert!((0.65..1.1).contains(&(odds_at(deviations) / tail)), "{deviations}");
        }
    }
}
