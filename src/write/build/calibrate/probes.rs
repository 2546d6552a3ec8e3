//! The queries that an index is measured with, and their true nearest rows.

use crate::base::error::Result;
use crate::format::calibration::MEASURED_KS;
use crate::format::graph::GraphLayout;
use crate::format::sector::SECTOR;
use crate::job::output::Output;
use crate::job::progress::Meter;
use crate::job::spool::damaged;
use crate::search::trial::{RowSample, Trial};
use crate::vector::kernels::Simd;
use crate::vector::metric::{Metric, Probe};
use crate::vector::ranking::Near;
use crate::write::build::scaling::Scaling;
use crate::write::build::sizing::Sizing;
use crate::write::exhaustive::Exhaustive;

/// Probes take turns: one is a row, and the next is a row moved toward another, since real queries lie
/// elsewhere than rows do. Either way the row is hidden from the search.
pub(super) const KINDS: usize = 2;
/// The mean share of the way that it is moved.
const DISPLACEMENT: f32 = 0.25;
/// One probe for so many rows, within these bounds.
const ROWS_PER_PROBE: usize = 50;
const LEAST_PROBES: usize = 64;
const MOST_PROBES: usize = 512;
/// The filter that is measured lets one row in so many pass, unless that would leave too few.
const MOST_SELECTIVE: u32 = 16;
const LEAST_PASSING: u32 = 1024;
const DEEPEST: usize = MEASURED_KS[MEASURED_KS.len() - 1];
/// The bytes of nodes, or of their decoded vectors, that are compared with the probes at a time.
const CHUNK_BYTES: usize = 512 << 10;

/// In random order.
pub(super) struct Probes {
    dim: usize,
    vectors: Vec<f32>,
    rows: Vec<u32>,
    /// For each, the distances of the nearest other rows.
    truths: Vec<Vec<f64>>,
    /// The same among the rows that pass `filter`.
    filtered_truths: Vec<Vec<f64>>,
    filter: RowSample,
}

/// The rows and the vectors at these ascending positions.
fn read_nodes(output: &Output, layout: &GraphLayout, positions: &[u32]) -> Result<(Vec<u32>, Vec<f32>)> {
    let records = output.gather(&layout.nodes, positions)?;
    let mut rows = Vec::new();
    let mut vectors = vec![0.0; positions.len() * layout.dim];
    for (record, vector) in records.chunks(layout.nodes.record_bytes).zip(vectors.chunks_mut(layout.dim)) {
        let node = layout.shape.node(record).ok_or_else(|| damaged(output.path()))?;
        rows.push(node.row.0);
        Simd::best().decode(layout.element, node.vector, 1.0, vector);
    }
    Ok((rows, vectors))
}

fn move_toward(vector: &mut [f32], mut other: Vec<f32>, metric: Metric, share: f32) {
    Scaling::for_codes(metric).apply(vector, other.len());
    Scaling::for_codes(metric).apply(&mut other, vector.len());
    vector.iter_mut().zip(other).for_each(|(value, other)| *value += share * (other - *value));
}

impl Probes {
    pub fn draw(output: &Output, layout: &GraphLayout, sizing: &Sizing, meter: &Meter) -> Result<Self> {
        let probes = Self::sample(output, layout, sizing)?;
        let search = || Exhaustive::new(&probes.vectors, layout.dim, layout.metric, DEEPEST + 1);
        let mut among_all = search();
        let mut among_passing = search();
        let chunk_rows = CHUNK_BYTES.div_ceil(layout.nodes.record_bytes.max(4 * layout.dim));
        for first in (0..layout.rows).step_by(chunk_rows) {
            let positions: Vec<u32> = (first..layout.rows).take(chunk_rows).collect();
            let (rows, vectors) = read_nodes(output, layout, &positions)?;
            among_all.offer(&rows, &vectors);
            let passing = rows.iter().zip(vectors.chunks(layout.dim)).filter(|(row, _)| probes.filter.contains(**row));
            let (rows, vectors): (Vec<u32>, Vec<&[f32]>) = passing.unzip();
            among_passing.offer(&rows, &vectors.concat());
            meter.advance(positions.len(), layout.rows.into())?;
        }
        let without_own_row = |(nearest, &own): (Vec<Near<u32>>, &u32)| {
            nearest.iter().filter(|near| near.item() != own).map(|near| near.distance()).collect()
        };
        let [truths, filtered_truths] =
            [among_all, among_passing].map(|search| search.finish().zip(&probes.rows).map(without_own_row).collect());
        Ok(Self { truths, filtered_truths, ..probes })
    }

    /// One row from each stretch of positions, so that every part of the data has its share.
    fn sample(output: &Output, layout: &GraphLayout, sizing: &Sizing) -> Result<Self> {
        let affordable = sizing.working_memory as usize / 8 / (4 * layout.dim + 2 * SECTOR);
        let most = if sizing.options.is_interim { LEAST_PROBES } else { MOST_PROBES };
        let count = (layout.rows as usize / ROWS_PER_PROBE).min(affordable).clamp(LEAST_PROBES, most) as u64;
        let mut random = fastrand::Rng::with_seed(sizing.options.seed);
        let start_of = |stretch: u64| (stretch * u64::from(layout.rows) / count) as u32;
        let mut positions: Vec<u32> = (0..count).map(|at| random.u32(start_of(at)..start_of(at + 1))).collect();
        random.shuffle(&mut positions);
        let mut probes = Self {
            dim: layout.dim,
            vectors: Vec::new(),
            rows: Vec::new(),
            truths: Vec::new(),
            filtered_truths: Vec::new(),
            filter: RowSample { one_in: (layout.rows / LEAST_PASSING).clamp(1, MOST_SELECTIVE) },
        };
        for position in positions {
            let (row, mut vector) = read_nodes(output, layout, &[position])?;
            if probes.count() % KINDS == 1 {
                let (_, other) = read_nodes(output, layout, &[random.u32(..layout.rows)])?;
                move_toward(&mut vector, other, layout.metric, DISPLACEMENT * (0.5 + random.f32()));
            }
            // A zero vector has every row for its nearest, so some other query takes its place.
            if Probe::new(&vector, layout.metric).is_indifferent() {
                vector.fill_with(|| random.f32() - 0.5);
            }
            probes.rows.extend(row);
            probes.vectors.extend(vector);
        }
        Ok(probes)
    }

    pub fn count(&self) -> usize {
        self.rows.len()
    }

    pub fn trial(&self, probe: usize, k: usize, is_filtered: bool) -> Trial<'_> {
        let vector = &self.vectors[probe * self.dim..][..self.dim];
        let (sample, truths) =
            if is_filtered { (self.filter, &self.filtered_truths) } else { (RowSample { one_in: 1 }, &self.truths) };
        Trial { vector, hidden_row: self.rows[probe], sample, truth: &truths[probe][..k] }
    }
}
