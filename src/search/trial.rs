//! Searching for one of an index's own rows, so that a build can measure what searches miss.

use super::care::Care;
use super::first_stage::careful;
use super::options::SearchOptions;
use super::query::Filter;
use super::run::Scratch;
use super::scope::Scope;
use super::walk::Walk;
use super::walk::policy::Policy;
use crate::base::error::Result;
use crate::format::graph::CODES_ON_DISK;
use crate::segment::set::Segments;
use crate::storage::port::Port;
use crate::vector::kernels::Simd;
use crate::vector::metric::Probe;

/// A filter that lets one row in so many pass, as if at random.
#[derive(Clone, Copy)]
pub(crate) struct RowSample {
    pub one_in: u32,
}

impl RowSample {
    pub fn contains(self, row: u32) -> bool {
        row.wrapping_mul(0x9e37_79b9) <= u32::MAX / self.one_in
    }
}

pub(crate) struct Trial<'a> {
    pub vector: &'a [f32],
    /// The row that the vector is, or was made from. The search neither finds it nor follows its links.
    pub hidden_row: u32,
    pub sample: RowSample,
    /// The distances of the true nearest rows, ascending; as many as are wanted.
    pub truth: &'a [f64],
}

#[derive(Default)]
pub(crate) struct Outcome {
    /// At each care in turn, the true nearest that are missed. It ends with the first that misses none.
    pub misses: Vec<usize>,
    pub sectors: u64,
    pub codes_swept: u64,
    /// How many times larger the estimates' errors were than the codes said.
    pub error_factor: f64,
}

impl Trial<'_> {
    /// One search, which goes on from one care to the next, and so reads nothing twice.
    pub async fn run(
        &self,
        port: Port<'_>,
        scratch: &mut Scratch,
        segments: &Segments,
        cares: impl Iterator<Item = Care>,
    ) -> Result<Outcome> {
        let passes = |row| row != self.hidden_row && self.sample.contains(row);
        let probe = Probe::new(self.vector, segments.first().layout().metric);
        let scope = Scope { segments, probe, filter: Some(Filter::Predicate(&passes)), simd: Simd::best() };
        let policy = Policy::of(None, &scope, &SearchOptions::default(), false);
        let mut walk = Walk::begin(port, scope, policy, &mut scratch.walk)?;
        let mut outcome = Outcome::default();
        for care in cares {
            careful::find_nearest(&mut walk, self.truth.len(), care).await?;
            let found = walk.chart.nearest(self.truth.len());
            let right = found.iter().filter(|(near, _)| Some(&near.distance()) <= self.truth.last()).count();
            outcome.misses.push(self.truth.len() - right);
            if right == self.truth.len() {
                break;
            }
        }
        let layout = segments.first().layout();
        let nodes_read = walk.chart.candidates.iter().filter(|(_, candidate)| candidate.is_read()).count();
        // A reader may hold in RAM the codes that the build had to read.
        outcome.sectors = match layout.has(CODES_ON_DISK) {
            true => walk.port.limits.sectors_read(),
            false => (nodes_read.div_ceil(layout.nodes.per_block) * layout.nodes.block_sectors) as u64,
        };
        outcome.codes_swept = walk.surveyor.codes_swept;
        outcome.error_factor = walk.chart.surprise.factor(1.0);
        Ok(outcome)
    }
}
