//! An index, and a map that says what it must hold.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use bimetric::*;
use fastrand::Rng;
use tempfile::TempDir;

use crate::support::{Set, distance, mean, normal, options, scratch, with};

pub const DIM: usize = 12;

#[derive(Clone)]
pub struct Doc {
    pub id: String,
    pub proxy: Vec<f32>,
    pub expensive: Vec<f32>,
    pub text: String,
}

pub fn id(number: usize) -> String {
    format!("doc-{number}")
}

/// Another `edition` of a doc has the same id, and other vectors and text.
pub fn docs(numbers: impl IntoIterator<Item = usize>, edition: u64) -> Vec<Doc> {
    let doc = |number: usize| {
        let mut random = Rng::with_seed(edition << 32 | number as u64);
        let proxy: Vec<f32> = (0..DIM).map(|_| normal(&mut random)).collect();
        let expensive = proxy.iter().chain(&[0.0; 2]).map(|value| value + 0.2 * normal(&mut random)).collect();
        Doc { id: id(number), proxy, expensive, text: format!("tëxt {number}, edition {edition}") }
    };
    numbers.into_iter().map(doc).collect()
}

pub fn listed(ids: Vec<String>) -> Ids<'static> {
    Ids::new("the test's ids", ids.into_iter().map(Ok))
}

/// The parts of some docs, as a batch takes them.
pub struct Columns {
    pub proxy: Set,
    pub expensive: Set,
    pub ids: Vec<String>,
    pub texts: Vec<String>,
}

impl Columns {
    pub fn of(docs: &[Doc]) -> Self {
        Self {
            proxy: Set { values: docs.iter().flat_map(|doc| doc.proxy.clone()).collect(), dim: DIM },
            expensive: Set { values: docs.iter().flat_map(|doc| doc.expensive.clone()).collect(), dim: DIM + 2 },
            ids: docs.iter().map(|doc| doc.id.clone()).collect(),
            texts: docs.iter().map(|doc| doc.text.clone()).collect(),
        }
    }

    pub fn rows<'a>(&self, proxy: &'a mut dyn VectorSource) -> Rows<'a> {
        let texts = Texts::new("the test's texts", self.texts.clone().into_iter().map(Ok));
        Rows::new(proxy).ids(listed(self.ids.clone())).texts(texts)
    }

    pub fn commit(&self, writer: &mut Writer, deleted: Vec<String>, replaces: bool) -> Result<Committed> {
        let (mut proxy, mut expensive) = (self.proxy.source(), self.expensive.source());
        let batch = Batch::new().delete_ids(listed(deleted)).model("default", &mut expensive);
        let rows = self.rows(&mut proxy);
        writer.commit(if replaces { batch.replace(rows) } else { batch.insert(rows) })
    }
}

pub fn writer_of(directory: &Path, compacts: bool, resources: &Resources) -> Writer {
    let options = with(|it: &mut WriteOptions| (it.create, it.compacts) = (Some(BuildOptions::default()), compacts));
    Writer::open(directory, &options, resources).unwrap()
}

pub fn open(directory: impl AsRef<Path>) -> Index {
    Index::open(directory).unwrap().with_model("default").unwrap()
}

/// What one version holds.
#[derive(Clone, Default)]
pub struct Expected {
    pub live: BTreeMap<u32, Doc>,
    rows: BTreeMap<String, u32>,
    gone: Vec<String>,
    pub next_row: u32,
    pub version: u64,
}

impl Expected {
    /// Returns how many were deleted and replaced, and the new rows.
    pub fn apply(&mut self, deleted: &[String], inserted: &[Doc]) -> (u64, u64, Range<u32>) {
        let mut remove = |id: &String| self.rows.remove(id).and_then(|row| self.live.remove(&row));
        let removed: Vec<String> = deleted.iter().filter_map(&mut remove).map(|doc| doc.id).collect();
        let replaced = inserted.iter().filter_map(|doc| remove(&doc.id)).count();
        let first = self.next_row;
        for doc in inserted {
            self.rows.insert(doc.id.clone(), self.next_row);
            self.live.insert(self.next_row, doc.clone());
            self.next_row += 1;
        }
        self.version += u64::from(!removed.is_empty() || !inserted.is_empty());
        self.gone.extend(removed.iter().cloned());
        (removed.len() as u64, replaced as u64, first..self.next_row)
    }

    /// Every row's number, id, vectors and text.
    #[track_caller]
    pub fn check_rows(&self, index: &Index) {
        assert_eq!(
            (index.version(), index.rows(), index.live_rows() as usize),
            (self.version, self.next_row, self.live.len())
        );
        let rows: Vec<u32> = self.live.keys().copied().collect();
        let docs = || self.live.values();
        assert!(index.ids(&rows).unwrap().iter().eq(docs().map(|doc| &doc.id)));
        assert!(index.texts(&rows).unwrap().iter().eq(docs().map(|doc| &doc.text)));
        assert!(index.vectors(&rows).unwrap().iter().eq(docs().map(|doc| &doc.proxy)));
        assert!(index.expensive_vectors(&rows).unwrap().iter().eq(docs().map(|doc| &doc.expensive)));

        let asked: Vec<&str> = self.rows.keys().chain(&self.gone).map(String::as_str).collect();
        let mut found = index.find(&asked).unwrap();
        found.sort_unstable();
        assert!(found.into_iter().eq(asked.iter().enumerate().filter_map(|(at, id)| Some((at, *self.rows.get(*id)?)))));
        for dead in (0..self.next_row).filter(|row| !self.live.contains_key(row)).step_by(37) {
            assert!(index.texts(&[dead]).unwrap_err().to_string().contains("deleted"));
        }
    }

    /// Checks that an answer is as long as it can be, of live rows and with true distances. Returns its recall.
    #[track_caller]
    pub fn judge(&self, answer: &Answer, k: usize, gap: impl Fn(&Doc) -> f64, passes: impl Fn(u32) -> bool) -> f64 {
        let mut gaps: Vec<f64> = self.live.iter().filter(|(row, _)| passes(**row)).map(|(_, doc)| gap(doc)).collect();
        gaps.sort_by(f64::total_cmp);
        gaps.truncate(k);
        assert_eq!(answer.hits.len(), gaps.len());
        assert!(answer.hits.is_sorted_by(|a, b| (a.distance, a.row) < (b.distance, b.row)));
        let is_right = |hit: &&Hit| {
            let exact = gap(&self.live[&hit.row]);
            assert!(passes(hit.row) && (f64::from(hit.distance) - exact).abs() <= 1e-4 * exact);
            Some(&exact) <= gaps.last()
        };
        if gaps.is_empty() { 1.0 } else { answer.hits.iter().filter(is_right).count() as f64 / gaps.len() as f64 }
    }

    #[track_caller]
    pub fn plain_recall(&self, index: &Index, queries: &[Doc], options: &SearchOptions) -> f64 {
        mean(queries.iter().map(|query| {
            let answer = index.search(Query::new(&query.proxy), options).unwrap();
            self.judge(&answer, options.k, |doc| distance(Metric::L2, &query.proxy, &doc.proxy), |_| true)
        }))
    }

    /// Its scorer fails on any row that is dead or excluded.
    #[track_caller]
    pub fn scored_recall(
        &self,
        index: &Index,
        query: &Doc,
        filter: Option<&RoaringBitmap>,
        options: &SearchOptions,
    ) -> f64 {
        let gap = |doc: &Doc| distance(Metric::L2, &query.expensive, &doc.expensive);
        let passes = |row| filter.is_none_or(|allowed| allowed.contains(row));
        let asked = filter.map_or(Query::new(&query.proxy), |it| Query::new(&query.proxy).filter(Filter::Allow(it)));
        let scorer = |rows: &[u32]| {
            assert!(rows.iter().all(|&row| passes(row)));
            Ok(rows.iter().map(|row| gap(&self.live[row]) as f32).collect())
        };
        self.judge(&index.search_with(asked, options, scorer).unwrap(), options.k, gap, passes);
        self.judge(&index.search(asked.expensive(&query.expensive), options).unwrap(), options.k, gap, passes)
    }

    /// The rows, and searches by a recall, by a list and under the model.
    #[track_caller]
    pub fn check(&self, index: &Index) {
        self.check_rows(index);
        let queries = docs(0..6, 999);
        for effort in [options(|it| it.recall = Some(0.99)), options(|it| it.list = Some(60))] {
            let recall = self.plain_recall(index, &queries, &effort);
            assert!(recall >= 0.9, "{recall} at version {}", self.version);
        }
        let budget = options(|it| it.budget = 120);
        assert!(mean(queries[..3].iter().map(|query| self.scored_recall(index, query, None, &budget))) >= 0.9);
    }
}

pub struct Mirror {
    pub directory: TempDir,
    pub writer: Writer,
    pub expected: Expected,
    settings: BuildOptions,
}

impl Mirror {
    /// With no index yet.
    pub fn new(compacts: bool) -> Self {
        let directory = scratch();
        let writer = writer_of(directory.path(), compacts, &Resources::default());
        Self { directory, writer, expected: Expected::default(), settings: BuildOptions::default() }
    }

    /// As `build` and `attach` leave it.
    pub fn built(docs: &[Doc], settings: &BuildOptions, compacts: bool) -> Self {
        let mut mirror = Self { settings: settings.clone(), ..Self::new(compacts) };
        let columns = Columns::of(docs);
        build_rows(mirror.path(), columns.rows(&mut columns.proxy.source()), settings, None, &Resources::default())
            .unwrap();
        attach(mirror.path(), &mut columns.expensive.source(), &Default::default(), &Resources::default()).unwrap();
        mirror.expected.apply(&[], docs);
        mirror.expected.version = 0;
        mirror
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    #[track_caller]
    pub fn commit(&mut self, deleted: Vec<String>, inserted: &[Doc]) -> Committed {
        let due = self.expected.apply(&deleted, inserted);
        let done = Columns::of(inserted).commit(&mut self.writer, deleted, true).unwrap();
        assert_eq!((done.deleted, done.replaced, done.rows.clone()), due);
        assert_eq!((done.version, done.live_rows), (self.expected.version, self.expected.live.len() as u64));
        assert_eq!(done.warning, None);
        done
    }

    #[track_caller]
    pub fn put(&mut self, docs: &[Doc]) -> Committed {
        self.commit(Vec::new(), docs)
    }

    #[track_caller]
    pub fn delete(&mut self, numbers: impl IntoIterator<Item = usize>) -> Committed {
        self.commit(numbers.into_iter().map(id).collect(), &[])
    }

    #[track_caller]
    pub fn check(&self) {
        self.expected.check(&open(self.path()));
    }

    /// Checks before and after.
    #[track_caller]
    pub fn compact(&mut self) -> Info {
        self.check();
        let info = self.writer.compact().unwrap();
        assert_eq!((info.rows, info.segments), (info.live_rows, self.expected.live.len().min(1)));
        verify(self.path(), &Resources::default()).unwrap();
        self.check();
        info
    }

    pub fn fresh_build(&self) -> Self {
        Self::built(&self.expected.live.values().cloned().collect::<Vec<_>>(), &self.settings, true)
    }

    pub fn bytes(&self) -> u64 {
        self.path().read_dir().unwrap().map(|entry| entry.unwrap().metadata().unwrap().len()).sum()
    }
}
