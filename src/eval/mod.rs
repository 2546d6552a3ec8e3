//! Measuring answers: recall, NDCG, cost and latency, and plots of them.

mod judge;
mod matching;
mod plot;

pub use judge::{Figures, Judge, NDCG_DEPTH};
pub use plot::{Curve, Panel, plot};

/// The least setting up to `most` at which `recall_at` reaches `target`, to within 2%.
///
/// It doubles the setting and then bisects, so it assumes that recall does not fall as the setting grows.
pub fn least_setting<E>(
    target: f64,
    most: usize,
    mut recall_at: impl FnMut(usize) -> Result<f64, E>,
) -> Result<Option<usize>, E> {
    let (mut too_little, mut enough) = (0, most.min(16));
    while recall_at(enough)? < target {
        if enough == most {
            return Ok(None);
        }
        (too_little, enough) = (enough, most.min(2 * enough));
    }
    while enough - too_little > (enough / 50).max(1) {
        let middle = too_little.midpoint(enough);
        *(if recall_at(middle)? >= target { &mut enough } else { &mut too_little }) = middle;
    }
    Ok(Some(enough))
}
