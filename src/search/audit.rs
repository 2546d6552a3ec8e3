//! Whether a code says what its row is, as a search would read it.

use super::estimator::{CodeAt, Estimator};
use crate::format::address::Position;
use crate::segment::graph::Graph;
use crate::vector::kernels::Simd;
use crate::vector::metric::{Metric, Probe};

/// A row's estimated distance from itself is zero, but for rounding.
const MOST_DEVIATIONS: f64 = 8.0;

#[derive(Default)]
pub(crate) struct Auditor(Estimator);

impl Auditor {
    /// Only codes that know their error can fail.
    pub fn is_faithful(&mut self, graph: &Graph, position: Position, code: &[u8], vector: &[f32]) -> bool {
        // Codes for an inner product are those for a distance, which tells more.
        let metric = if graph.layout.metric == Metric::Cosine { Metric::Cosine } else { Metric::L2 };
        let probe = Probe::new(vector, metric);
        if graph.layout.is_version_1() || probe.is_indifferent() {
            return true;
        }
        let mut is_near = false;
        self.0.aim(Simd::best(), graph, &probe);
        self.0.scan(Simd::best(), graph, code, [CodeAt { position, slot: 0 }].into_iter(), |_, _, estimate| {
            is_near = estimate.value.abs() <= MOST_DEVIATIONS * estimate.deviation;
        });
        is_near
    }
}
