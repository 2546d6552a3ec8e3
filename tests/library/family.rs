//! A family of data sets: a shape, some twists, a metric and a width, all drawn from a seed.

use bimetric::Metric;
use fastrand::Rng;

use crate::support::{METRICS, Set, normal};

const QUERIES: usize = 80;
const WIDTHS: [usize; 12] = [1, 2, 3, 8, 17, 32, 64, 100, 200, 384, 768, 1536];
/// Rows times their width, at most.
const MOST_VALUES: usize = 1_500_000;

type Step = (&'static str, fn(Set, &mut Rng) -> Set);

/// Each turns standard normal rows into others.
const SHAPES: [Step; 8] = [
    ("normal", |set, _| set),
    ("uniform", |set, random| each_value(set, |_| random.f32())),
    ("clusters of very different spread", clusters),
    ("heavy tails", |set, random| each_value(set, |value| value / normal(random).abs().max(1e-4))),
    ("uneven lengths", |set, random| each_row(set, |_| (2.0 * normal(random)).exp())),
    ("sparse", |set, random| each_value(set, |value| if random.u8(..12) == 0 { value.abs() } else { 0.0 })),
    ("small integers", |set, _| each_value(set, |value| (1.5 * value).round())),
    ("few true dimensions", |set, _| Set::gaussian(set.len(), set.dim.min(6), 7).embed(set.dim, 8)),
];

/// Each is applied to one set in three.
const TWISTS: [Step; 4] = [
    ("outliers", |set, random| each_row(set, |_| if random.u32(..400) == 0 { power(random, 1.0, 7.0) } else { 1.0 })),
    ("copies", copies),
    ("offset", |set, random| {
        let offset = power(random, 1.0, 4.0);
        each_value(set, |value| value + offset)
    }),
    ("scaled", |set, random| set.scaled(power(random, -30.0, 8.0))),
];

fn power(random: &mut Rng, from: f32, to: f32) -> f32 {
    10f32.powf(from + (to - from) * random.f32())
}

fn each_value(set: Set, change: impl FnMut(f32) -> f32) -> Set {
    Set { values: set.values.into_iter().map(change).collect(), dim: set.dim }
}

fn each_row(set: Set, mut factor: impl FnMut(usize) -> f32) -> Set {
    set.map(|number, row| Set { values: row.to_vec(), dim: set.dim }.scaled(factor(number)).values)
}

fn clusters(set: Set, random: &mut Rng) -> Set {
    let centres = Set::gaussian(power(random, 0.3, 2.5) as usize, set.dim, random.u64(..));
    let spreads: Vec<f32> = centres.rows().map(|_| power(random, -5.0, 0.5)).collect();
    set.map(|_, noise| {
        let cluster = random.usize(..centres.len());
        centres.row(cluster).iter().zip(noise).map(|(centre, noise)| centre + spreads[cluster] * noise).collect()
    })
}

fn copies(set: Set, random: &mut Rng) -> Set {
    let originals = power(random, 0.0, 2.8) as usize;
    set.map(|_, row| if random.bool() { row } else { set.row(random.usize(..originals)) }.to_vec())
}

pub struct Drawn {
    pub base: Set,
    pub queries: Set,
    pub metric: Metric,
    pub description: String,
}

impl Drawn {
    /// Eight seeds in a row have every shape, and three every metric.
    pub fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let dim = WIDTHS[random.usize(..WIDTHS.len())];
        let rows = random.usize(2000..15_000).min(MOST_VALUES / dim);
        let metric = METRICS[seed as usize % METRICS.len()];
        let mut steps = vec![SHAPES[seed as usize % SHAPES.len()]];
        steps.extend(TWISTS.into_iter().filter(|_| random.u8(..3) == 0));
        let drawn =
            steps.iter().fold(Set::gaussian(rows + QUERIES, dim, seed), |set, (_, step)| step(set, &mut random));
        let drawn = each_value(drawn, |value| value.clamp(-1e15, 1e15));
        let base = drawn.slice(0..rows);
        let mut queries = drawn.slice(rows..rows + QUERIES);
        let mut description = steps.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
        if random.u8(..3) == 0 {
            // As far again beyond a row as that is from another, which no build has tried.
            let beyond = |(at, from): (&f32, &f32)| (2.0 * at - from).clamp(-1e15, 1e15);
            queries = queries.map(|number, query| query.iter().zip(base.row(number)).map(beyond).collect());
            description += ", stray queries";
        }
        Self { base, queries, metric, description: format!("{rows} x {dim}, {metric}, {description}") }
    }
}
