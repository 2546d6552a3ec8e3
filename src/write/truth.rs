//! Exact nearest neighbours, streamed.

use rayon::prelude::*;
use zerocopy::IntoBytes;

use crate::base::error::{Error, Result};
use crate::base::limits::{MAX_K, check_range};
use crate::job::progress::Meter;
use crate::job::resources::{BASE_MEMORY, Resources};
use crate::job::source::{VectorSource, for_each_chunk};
use crate::search::answer::Hit;
use crate::vector::metric::{Metric, Probe};
use crate::vector::ranking::{Nearest, Ranked};

/// Bytes of rows that are compared with a group of queries at a time, to stay in the cache.
const TILE_BYTES: usize = 16 << 10;
const QUERY_GROUP: usize = 16;
/// A worker's stack and its share of the allocator.
const WORKER_BYTES: u64 = 256 << 10;

/// Hands `each` the `k` nearest rows of `base` for every query, in order. Ties go to the lower row.
///
/// Neither set need fit in memory: `base` is read once for each batch of queries that does.
pub fn exact_neighbours(
    base: &mut dyn VectorSource,
    queries: &mut dyn VectorSource,
    metric: Metric,
    k: usize,
    resources: &Resources,
    mut each: impl FnMut(&[Hit]) -> Result<()> + Send,
) -> Result<()> {
    check_range("k", k, 1..=MAX_K)?;
    let (shape, asked) = (base.shape().check(base.name())?, queries.shape());
    let remedy = "give queries and rows from the same model";
    Error::unless_equal(queries.name(), "dimensions", shape.dim as u64, asked.dim as u64, remedy)?;
    let kept = k.min(shape.rows as usize);
    let query_bytes = (4 * shape.dim + 16 * kept + 128) as u64;
    let usable = resources.fit(|memory| memory.checked_sub(BASE_MEMORY).filter(|&usable| usable / 4 >= query_bytes))?;
    let batch_rows = (usable / 2 / query_bytes).min(asked.rows).max(1) as usize;
    let (meter, steps) = (resources.meter("comparing"), shape.rows * asked.rows.div_ceil(batch_rows as u64));

    let mut answer = |batch: &[f32]| {
        let probes = batch.chunks(shape.dim).map(|query| (Probe::new(query, metric), Nearest::new(kept)));
        let (mut probes, row_bytes): (Vec<_>, _) = (probes.collect(), shape.row_bytes());
        let tile_rows = TILE_BYTES.div_ceil(row_bytes);
        for_each_chunk(base, &Meter::silent(), |chunk| {
            probes.par_chunks_mut(QUERY_GROUP).for_each(|probes| {
                for (first, tile) in
                    (chunk.first_row..).step_by(tile_rows).zip(chunk.bytes.chunks(tile_rows * row_bytes))
                {
                    for (probe, nearest) in probes.iter_mut() {
                        for (row, vector) in (first..).zip(tile.chunks(row_bytes)) {
                            nearest.offer(Ranked::new(probe.distance(shape.element, vector), row as u32));
                        }
                    }
                }
            });
            meter.advance(chunk.bytes.len() / row_bytes, steps)
        })?;
        probes.iter().try_for_each(|(_, nearest)| {
            each(
                &nearest
                    .sorted()
                    .iter()
                    .map(|near| Hit { row: near.item(), distance: near.distance() })
                    .collect::<Vec<_>>(),
            )
        })
    };
    resources.on_threads((usable / 4 / WORKER_BYTES).max(1) as usize, || {
        let mut batch = Vec::with_capacity(batch_rows * shape.dim);
        for_each_chunk(queries, &Meter::silent(), |chunk| {
            for query in chunk.values.chunks(shape.dim) {
                batch.extend_from_slice(query);
                if batch.len() == batch_rows * shape.dim {
                    answer(&batch)?;
                    batch.clear();
                }
            }
            Ok(())
        })?;
        if batch.is_empty() { Ok(()) } else { answer(&batch) }
    })
}

/// Writes [`exact_neighbours`] as big-ann ground truth: two counts, every row, then every distance.
pub fn write_truth(
    path: impl AsRef<std::path::Path>,
    base: &mut dyn VectorSource,
    queries: &mut dyn VectorSource,
    metric: Metric,
    k: usize,
    resources: &Resources,
) -> Result<()> {
    let (count, depth) = (queries.shape().check(queries.name())?.rows, base.shape().rows.min(k as u64));
    let (draft, mut offset) = (resources.disk.draft(path.as_ref())?, 8);
    draft.write_at(0, [count as u32, depth as u32].as_bytes())?;
    exact_neighbours(base, queries, metric, k, resources, |hits| {
        let (rows, distances): (Vec<u32>, Vec<f32>) = hits.iter().map(|hit| (hit.row, hit.distance)).unzip();
        draft.write_at(offset, rows.as_bytes())?;
        draft.write_at(offset + 4 * count * depth, distances.as_bytes())?;
        offset += 4 * depth;
        Ok(())
    })?;
    draft.publish()
}
