//! Exact nearest neighbours, streamed.

use zerocopy::IntoBytes;

use super::exhaustive::{Exhaustive, WORKER_BYTES};
use crate::base::error::{Error, Result};
use crate::base::limits::{MAX_K, check_range};
use crate::base::url::check_not_url;
use crate::job::progress::Meter;
use crate::job::resources::{BASE_MEMORY, Resources};
use crate::job::source::{VectorSource, for_each_chunk};
use crate::search::answer::{Hit, hits_of};
use crate::vector::metric::Metric;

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
    let query_bytes = (4 * shape.dim + 32 * kept + 128) as u64;
    let usable = resources.fit(|memory| memory.checked_sub(BASE_MEMORY).filter(|&usable| usable / 4 >= query_bytes))?;
    let batch_rows = (usable / 2 / query_bytes).min(asked.rows).max(1) as usize;
    let (meter, steps) = (resources.meter("comparing"), shape.rows * asked.rows.div_ceil(batch_rows as u64));

    let mut answer = |batch: &[f32]| {
        let mut exhaustive = Exhaustive::new(batch, shape.dim, metric, kept);
        for_each_chunk(base, &Meter::silent(), |chunk| {
            let rows: Vec<u32> =
                (chunk.first_row..).take(chunk.values.len() / shape.dim).map(|row| row as u32).collect();
            exhaustive.offer(&rows, chunk.values);
            meter.advance(rows.len(), steps)
        })?;
        exhaustive.finish().try_for_each(|nearest| each(&hits_of(nearest)))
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
    check_not_url(path.as_ref())?;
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
