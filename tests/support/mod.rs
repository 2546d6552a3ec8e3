//! Seeded data, and brute force in double precision that shares no code with the crate.

#![allow(dead_code, reason = "each test program uses a part")]

use std::path::Path;

use bimetric::{Answer, AttachOptions, BuildOptions, Ids, InMemory, Index, Metric, Query, Resources, SearchOptions};
use fastrand::Rng;
use tempfile::TempDir;

pub const METRICS: [Metric; 3] = [Metric::L2, Metric::Cosine, Metric::InnerProduct];

/// Those that `BIMETRIC_SEEDS` names, as in `0..500`, or else the usual ones.
pub fn seeds(usual: std::ops::Range<u64>) -> std::ops::Range<u64> {
    let Ok(named) = std::env::var("BIMETRIC_SEEDS") else { return usual };
    let (first, end) = named.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

pub fn normal(random: &mut Rng) -> f32 {
    (0..4).map(|_| random.f32() - 0.5).sum::<f32>() * 3f32.sqrt()
}

#[derive(Clone)]
pub struct Set {
    pub values: Vec<f32>,
    pub dim: usize,
}

impl Set {
    pub fn gaussian(rows: usize, dim: usize, seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        Self { values: (0..rows * dim).map(|_| normal(&mut random)).collect(), dim }
    }

    /// Points around `clusters` centres that are the same for every seed.
    pub fn clustered(rows: usize, dim: usize, clusters: usize, spread: f32, seed: u64) -> Self {
        let (centres, mut random) = (Self::gaussian(clusters, dim, 999), Rng::with_seed(seed));
        Self::gaussian(rows, dim, seed + 500).map(|_, noise| {
            centres
                .row(random.usize(..clusters))
                .iter()
                .zip(noise)
                .map(|(centre, noise)| centre + spread * noise)
                .collect()
        })
    }

    /// A random linear image, which is the same for every set of this dimension.
    pub fn embed(&self, dim: usize, seed: u64) -> Self {
        let (matrix, scale) = (Self::gaussian(dim, self.dim, seed), (self.dim as f32).sqrt());
        self.map(|_, point| {
            matrix.rows().map(|axis| axis.iter().zip(point).map(|(a, x)| a * x).sum::<f32>() / scale).collect()
        })
    }

    pub fn map(&self, mut each: impl FnMut(usize, &[f32]) -> Vec<f32>) -> Self {
        let rows: Vec<Vec<f32>> = self.rows().enumerate().map(|(number, row)| each(number, row)).collect();
        Self { dim: rows.first().map_or(self.dim, Vec::len), values: rows.concat() }
    }

    pub fn scaled(&self, factor: f32) -> Self {
        Self { values: self.values.iter().map(|value| value * factor).collect(), dim: self.dim }
    }

    pub fn slice(&self, rows: std::ops::Range<usize>) -> Self {
        Self { values: self.values[rows.start * self.dim..rows.end * self.dim].to_vec(), dim: self.dim }
    }

    pub fn len(&self) -> usize {
        self.values.len() / self.dim
    }

    pub fn row(&self, row: usize) -> &[f32] {
        &self.values[row * self.dim..][..self.dim]
    }

    pub fn rows(&self) -> std::slice::Chunks<'_, f32> {
        self.values.chunks(self.dim)
    }

    pub fn source(&self) -> InMemory<'_> {
        InMemory::new(&self.values, self.dim).unwrap()
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.values.iter().flat_map(|value| value.to_le_bytes()).collect()
    }

    pub fn fbin(&self) -> Vec<u8> {
        [&(self.len() as u32).to_le_bytes(), &(self.dim as u32).to_le_bytes(), &self.bytes()[..]].concat()
    }

    /// The `k` nearest rows that pass, with their distances.
    pub fn nearest(&self, metric: Metric, query: &[f32], k: usize, passes: impl Fn(u32) -> bool) -> Vec<(f64, u32)> {
        let mut all: Vec<_> = (0..)
            .zip(self.rows())
            .filter(|(row, _)| passes(*row))
            .map(|(row, v)| (distance(metric, query, v), row))
            .collect();
        all.sort_by(|a, b| a.partial_cmp(b).unwrap());
        all.truncate(k);
        all
    }

    /// Checks that an answer is well formed and that its distances are true, and returns its recall.
    pub fn judge(&self, metric: Metric, query: &[f32], answer: &Answer, k: usize, passes: impl Fn(u32) -> bool) -> f64 {
        let truth = self.nearest(metric, query, k, &passes);
        assert_eq!(answer.hits.len(), truth.len());
        assert!(answer.hits.is_sorted_by(|a, b| (a.distance, a.row) < (b.distance, b.row)), "{:?}", answer.hits);
        let mut right = 0;
        for hit in &answer.hits {
            let (vector, length) =
                (self.row(hit.row as usize), |v: &[f32]| (-distance(Metric::InnerProduct, v, v)).sqrt());
            let exact = distance(metric, query, vector);
            let scale =
                [exact, 1.0, length(query) * length(vector)][METRICS.iter().position(|&m| m == metric).unwrap()];
            assert!(passes(hit.row), "row {} is excluded", hit.row);
            assert!((f64::from(hit.distance) - exact).abs() <= 1e-4 * scale, "{hit:?} is at {exact}");
            right += usize::from(exact <= truth.last().unwrap().0 + 1e-6 * scale);
        }
        if truth.is_empty() { 1.0 } else { right as f64 / truth.len() as f64 }
    }

    pub fn plain_recall(&self, index: &Index, metric: Metric, queries: &Set, options: &SearchOptions) -> f64 {
        mean(queries.rows().map(|query| {
            self.judge(metric, query, &index.search(Query::new(query), options).unwrap(), options.k, |_| true)
        }))
    }
}

pub fn distance(metric: Metric, a: &[f32], b: &[f32]) -> f64 {
    let sum = |term: fn(f64, f64) -> f64| a.iter().zip(b).map(|(&a, &b)| term(a.into(), b.into())).sum::<f64>();
    match metric {
        Metric::L2 => sum(|a, b| (a - b) * (a - b)),
        Metric::InnerProduct => -sum(|a, b| a * b),
        _ => match (sum(|a, _| a * a) * sum(|_, b| b * b)).sqrt() {
            0.0 => 1.0,
            lengths => 1.0 - sum(|a, b| a * b) / lengths,
        },
    }
}

pub fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let values: Vec<f64> = values.collect();
    values.iter().sum::<f64>() / values.len() as f64
}

/// A default with some fields changed.
pub fn with<T: Default>(change: impl FnOnce(&mut T)) -> T {
    let mut value = T::default();
    change(&mut value);
    value
}

pub fn options(change: impl FnOnce(&mut SearchOptions)) -> SearchOptions {
    with(change)
}

pub fn settings(change: impl FnOnce(&mut BuildOptions)) -> BuildOptions {
    with(change)
}

pub fn mebibytes(memory: u64) -> Resources {
    with(|resources: &mut Resources| resources.memory = Some(memory << 20))
}

/// On the disk of the build, where direct reads work, and not in a RAM-backed /tmp.
pub fn scratch() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub fn ids(count: usize) -> Option<Ids<'static>> {
    Some(Ids::new("test ids", (0..count).map(|row| Ok(format!("doc-{row}")))))
}

/// Builds and verifies.
pub fn build(base: &Set, settings: &BuildOptions) -> (TempDir, Index) {
    let directory = scratch();
    bimetric::build(&directory, &mut base.source(), None, settings, &Resources::default()).unwrap();
    bimetric::verify(&directory, &Resources::default()).unwrap();
    let index = Index::open(&directory).unwrap();
    (directory, index)
}

pub fn attach(directory: &Path, vectors: &Set, metric: Metric) -> Index {
    let options = with(|options: &mut AttachOptions| options.metric = Some(metric));
    bimetric::attach(directory, &mut vectors.source(), &options, &Resources::default()).unwrap();
    Index::open(directory).unwrap().with_model("default").unwrap()
}

/// Every file of a directory, by name.
pub fn files(directory: &Path) -> Vec<(String, Vec<u8>)> {
    let read = |entry: std::fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), std::fs::read(entry.path()).unwrap_or_default())
    };
    let mut files: Vec<_> = directory.read_dir().unwrap().map(|entry| read(entry.unwrap())).collect();
    files.sort();
    files
}

#[track_caller]
pub fn assert_mentions(message: impl std::fmt::Display, parts: &[&str]) {
    let message = message.to_string();
    for part in parts {
        assert!(message.contains(part), "{part:?} is not in {message:?}");
    }
}

/// Two models that weigh the same hidden features differently, and queries under both.
pub struct Pair {
    pub proxy: Set,
    pub expensive: Set,
    pub proxy_queries: Set,
    pub expensive_queries: Set,
}

impl Pair {
    pub fn synthetic(rows: usize, queries: usize) -> Self {
        let [base, asked] = [(rows, 1), (queries, 2)].map(|(count, seed)| Set::clustered(count, 16, 30, 1.0, seed));
        let (proxy, proxy_queries) = (base.embed(32, 3), asked.embed(32, 3));
        Self { proxy, proxy_queries, expensive: base.embed(24, 4), expensive_queries: asked.embed(24, 4) }
    }

    /// The WordNet sample that ships with the project.
    pub fn wordnet() -> Self {
        let read = |name: &str| {
            let bytes = std::fs::read(format!("{}/sample/{name}.f16bin", env!("CARGO_MANIFEST_DIR"))).unwrap();
            let values = bytes[8..].as_chunks().0.iter().map(|&pair| half::f16::from_le_bytes(pair).to_f32());
            Set { values: values.collect(), dim: usize::from(u16::from_le_bytes([bytes[4], bytes[5]])) }
        };
        let (proxy_queries, expensive_queries) = (read("query.proxy"), read("query.expensive"));
        Self { proxy: read("base.proxy"), expensive: read("base.expensive"), proxy_queries, expensive_queries }
    }

    pub fn build(&self, settings: &BuildOptions, metric: Metric) -> (TempDir, Index) {
        let (directory, _) = build(&self.proxy, settings);
        let index = attach(directory.path(), &self.expensive, metric);
        (directory, index)
    }

    pub fn queries(&self) -> impl Iterator<Item = Query<'_>> {
        self.proxy_queries
            .rows()
            .zip(self.expensive_queries.rows())
            .map(|(proxy, expensive)| Query::new(proxy).expensive(expensive))
    }

    pub fn recall(&self, index: &Index, metric: Metric, options: &SearchOptions) -> f64 {
        mean(self.queries().zip(self.expensive_queries.rows()).map(|(query, vector)| {
            let answer = index.search(query, options).unwrap();
            assert!(answer.stats.expensive_calls <= options.budget);
            self.expensive.judge(metric, vector, &answer, options.k, |_| true)
        }))
    }
}

/// A file in memory, as a host's storage.
pub struct Bytes(pub Vec<u8>);

impl bimetric::Storage for Bytes {
    fn read(&self, batch: &mut [bimetric::Read]) {
        for read in batch {
            let outcome =
                std::io::Read::read(&mut self.0.get(read.offset() as usize..).unwrap_or_default(), read.buffer());
            read.complete(outcome);
        }
    }
}

/// Makes the checksum of one sector right again, as `format-spec/` defines it.
pub fn reseal(file: &mut [u8], sector: usize) {
    let covered = [&file[sector * 4096..][..4092], &file[24..32], &(sector as u64).to_le_bytes()].concat();
    file[sector * 4096 + 4092..][..4].copy_from_slice(&crc32fast::hash(&covered).to_le_bytes());
}
