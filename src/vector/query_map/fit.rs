//! Fitting a [`QueryMap`] to rows that have both vectors.
//!
//! Under each metric, a row's distance from a query is `own term − query · row`, up to what changes no order. Ridge
//! regression finds the proxy query whose distances best match those of an expensive one. Some rows are held out
//! and play queries, to find how much that opinion should count. If it does not help them, there is no map.

use nalgebra::{DMatrix, DVector};

use super::QueryMap;
use crate::vector::metric::{Metric, inverse_length};

/// Fewer rows teach too little, and more add next to nothing.
pub(crate) const LEAST_ROWS: usize = 256;
const MOST_ROWS: usize = 4096;
/// Beyond this the fit would take minutes, and the map would slow each query.
const MOST_PROXY_DIM: usize = 2048;
const MOST_VALUES: usize = 8 << 20;
/// One row in so many plays a query, up to this many.
const ROWS_PER_QUERY: usize = 8;
const MOST_QUERIES: usize = 128;
/// The penalty, in units of the rows' variance.
const RIDGE: f64 = 0.5;
/// The weights of the map's opinion that are tried, against 1 for the query's own.
const WEIGHTS: [f64; 7] = [0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0];
/// A weight is judged by the ranks that it gives to so many of each query's true nearest.
const JUDGED: usize = 4;
/// What the mean logarithm of those ranks must fall by, for the gain not to be chance.
const LEAST_GAIN: f64 = 0.02;

/// One model's vectors of the sampled rows.
#[derive(Clone, Copy)]
pub(crate) struct Sampled<'a> {
    pub values: &'a [f32],
    pub dim: usize,
    pub metric: Metric,
}

/// How many of `rows` to sample within `memory`. `None` if no map is to be fitted.
pub(crate) fn sample_size(rows: usize, proxy_dim: usize, expensive_dim: usize, memory: u64) -> Option<usize> {
    let fixed = 8 * proxy_dim as u64 * (3 * proxy_dim + 4 * expensive_dim) as u64;
    let each = 36 * proxy_dim + 24 * expensive_dim + 48 * MOST_QUERIES;
    let count = (memory.checked_sub(fixed)? / each as u64).min(rows.min(MOST_ROWS) as u64) as usize;
    (count >= LEAST_ROWS && proxy_dim <= MOST_PROXY_DIM && proxy_dim * expensive_dim <= MOST_VALUES).then_some(count)
}

/// One model's view of some rows. Each matrix has a column for each.
struct Side {
    /// Centred.
    rows: DMatrix<f64>,
    own_terms: DVector<f64>,
    /// What a query is taken relative to.
    pivot: DVector<f64>,
    /// The held-out rows, as queries.
    queries: DMatrix<f64>,
}

impl Side {
    /// `held_out` are the numbers of the rows that play queries, and `fitted` those of the rows that are learned from.
    fn new(Sampled { values, dim, metric }: Sampled<'_>, held_out: &[usize], fitted: &[usize]) -> Self {
        let gather = |numbers: &[usize], is_unit: bool| {
            let mut all = DMatrix::from_fn(dim, numbers.len(), |axis, at| f64::from(values[numbers[at] * dim + axis]));
            for mut vector in all.column_iter_mut().filter(|_| is_unit) {
                vector *= inverse_length(vector.norm_squared());
            }
            all
        };
        let mut rows = gather(fitted, metric == Metric::Cosine);
        let mean = rows.column_mean();
        rows.column_iter_mut().for_each(|mut row| row -= &mean);
        let curvature = if metric == Metric::L2 { 0.5 } else { 0.0 };
        let own_terms = DVector::from_fn(fitted.len(), |row, _| curvature * rows.column(row).norm_squared());
        let pivot = if metric == Metric::L2 { mean } else { DVector::zeros(dim) };
        let mut queries = gather(held_out, metric != Metric::L2);
        queries.column_iter_mut().for_each(|mut query| query -= &pivot);
        Self { rows, own_terms: own_terms.add_scalar(-own_terms.mean()), pivot, queries }
    }

    /// From each row to each of `queries`, which get a column each.
    fn distances(&self, queries: &DMatrix<f64>) -> DMatrix<f64> {
        let mut distances = -(queries.transpose() * &self.rows).transpose();
        distances.column_iter_mut().for_each(|mut column| column += &self.own_terms);
        distances
    }
}

/// The map's opinion of a query is `offset + matrix × query`.
struct Regression {
    proxy: Side,
    expensive: Side,
    matrix: DMatrix<f64>,
    offset: DVector<f64>,
    /// It brings expensive distances to where the opinions spread as widely as proxy queries do.
    scale: f64,
    /// How much each row's own target counts in its fitted value.
    leverages: Vec<f64>,
}

impl Regression {
    fn new(proxy: Side, expensive: Side) -> Option<Self> {
        let (dim, count) = proxy.rows.shape();
        let gram = &proxy.rows * proxy.rows.transpose();
        let ridge = DMatrix::identity(dim, dim) * (RIDGE * gram.trace() / count as f64);
        let solver = (&gram + ridge).cholesky()?.inverse() * &proxy.rows;
        let matrix = (&expensive.rows * solver.transpose()).transpose();
        let spread = |mut queries: DMatrix<f64>| {
            let mean = queries.column_mean();
            queries.column_iter_mut().for_each(|mut query| query -= &mean);
            (&gram * &queries).dot(&queries).sqrt()
        };
        let scale = spread(proxy.queries.clone()) / spread(&matrix * &expensive.queries);
        let offset = &solver * (&proxy.own_terms - scale * &expensive.own_terms);
        let leverage = |row| solver.column(row).dot(&proxy.rows.column(row)) + 1.0 / count as f64;
        let leverages = (0..count).map(leverage).collect();
        scale.is_normal().then(|| Self { matrix: matrix * scale, offset, scale, leverages, proxy, expensive })
    }

    /// The one of [`WEIGHTS`] that serves the held-out queries best.
    fn best_weight(&self) -> f64 {
        let Self { proxy, expensive, .. } = self;
        let mut opinions = &self.matrix * &expensive.queries;
        opinions.column_iter_mut().for_each(|mut opinion| opinion += &self.offset);
        let truth = expensive.distances(&expensive.queries) * self.scale;
        let by_proxy = proxy.distances(&proxy.queries);
        // What each row's distance would be, had the row been left out of the fit.
        let mut by_map = proxy.distances(&opinions);
        for (row, leverage) in self.leverages.iter().enumerate() {
            let left_out = (by_map.row(row) - truth.row(row) * *leverage) / (1.0 - leverage);
            by_map.set_row(row, &left_out);
        }
        let nearest: Vec<Vec<usize>> = truth.as_slice().chunks(truth.nrows()).map(nearest_rows).collect();
        let losses = WEIGHTS.map(|weight| mean_log_rank(&(&by_proxy + &by_map * weight), &nearest));
        let best = WEIGHTS.into_iter().zip(losses).min_by(|a, b| a.1.total_cmp(&b.1));
        best.filter(|&(_, loss)| loss < losses[0] - LEAST_GAIN).map_or(0.0, |(weight, _)| weight)
    }

    fn into_map(self, weight: f64) -> QueryMap {
        let share = weight / (1.0 + weight);
        let narrowed = |values: &[f64], factor: f64| values.iter().map(|value| (value * factor) as f32).collect();
        QueryMap {
            own_weight: (1.0 - share) as f32,
            pivot: narrowed(self.expensive.pivot.as_slice(), 1.0),
            offset: narrowed((self.proxy.pivot + self.offset).as_slice(), share),
            matrix: narrowed(self.matrix.as_slice(), share),
        }
    }
}

fn nearest_rows(distances: &[f64]) -> Vec<usize> {
    let mut rows: Vec<usize> = (0..distances.len()).collect();
    rows.select_nth_unstable_by(JUDGED, |&a, &b| distances[a].total_cmp(&distances[b]));
    rows[..JUDGED].to_vec()
}

fn mean_log_rank(distances: &DMatrix<f64>, nearest: &[Vec<usize>]) -> f64 {
    let mut sum = 0.0;
    for (distances, rows) in distances.as_slice().chunks(distances.nrows()).zip(nearest) {
        let rank = |row: usize| distances.iter().filter(|&&other| other < distances[row]).count();
        sum += rows.iter().map(|&row| ((JUDGED + rank(row)) as f64).ln()).sum::<f64>();
    }
    sum / (JUDGED * nearest.len()) as f64
}

/// `None` if a map would not help.
pub(crate) fn fit(proxy: Sampled<'_>, expensive: Sampled<'_>) -> Option<QueryMap> {
    // A row that was deleted before its model came has zeros.
    let has_vector = |row: &usize| expensive.values[row * expensive.dim..][..expensive.dim].iter().any(|&v| v != 0.0);
    let all: Vec<usize> = (0..expensive.values.len() / expensive.dim).filter(has_vector).collect();
    if all.len() < LEAST_ROWS {
        return None;
    }
    let step = ROWS_PER_QUERY.max(all.len() / MOST_QUERIES);
    let held_out: Vec<usize> = all.iter().copied().step_by(step).collect();
    let others: Vec<usize> = all.chunks(step).flat_map(|run| &run[1..]).copied().collect();
    let regress = |rows| Regression::new(Side::new(proxy, &held_out, rows), Side::new(expensive, &held_out, rows));
    let weight = Some(regress(&others)?.best_weight()).filter(|&weight| weight > 0.0)?;
    let map = regress(&all)?.into_map(weight);
    map.matrix.iter().chain(&map.offset).all(|value| value.is_finite()).then_some(map)
}
