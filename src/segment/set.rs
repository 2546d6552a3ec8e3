//! The segments of one index, and the lookups that span them.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use super::graph::Graph;
use super::home::Home;
use super::{Row, Segment, SegmentId};
use crate::base::error::{Error, Result};
use crate::format::address::LocalRow;
use crate::format::graph::GraphKind;
use crate::storage::port::Port;
use crate::storage::read::FileId;

/// Deleted rows raise the effort of a sweep, up to so many times.
const MOST_SHARE: u64 = 4;

/// One or more segments that agree in dimension, metric and model, in the order of their rows.
pub(crate) struct Segments {
    all: Vec<Segment>,
    /// The row numbers that have been given out.
    numbers: u32,
    stored_rows: u32,
    live_rows: u32,
}

/// The rows of one segment, among some of a whole index.
#[derive(Clone, Default)]
struct Share {
    /// Where each stands among those.
    indices: Vec<usize>,
    rows: Vec<LocalRow>,
}

impl Share {
    fn fill<T>(&self, all: &mut [T], values: Vec<T>) {
        self.indices.iter().zip(values).for_each(|(&index, value)| all[index] = value);
    }
}

impl Segments {
    /// Their rows have their numbers already, which are below `numbers`.
    pub fn new(mut all: Vec<Segment>, numbers: u32) -> Result<Self> {
        let Some(leader) = all.first().cloned() else {
            return Err(Error::setting("give at least one index to join"));
        };
        let are_several = all.len() > 1;
        let mut stored_rows = 0;
        for (number, segment) in (0..).zip(&mut all) {
            segment.id = SegmentId(number);
            segment.first_key = stored_rows;
            stored_rows += segment.layout().rows;
            check_alike(&leader, segment)?;
            let has_other_axes = segment.graph.projection != leader.graph.projection;
            if are_several && segment.layout().kind == GraphKind::CoverTree || has_other_axes {
                let name = &segment.graph.seal.name;
                return Err(Error::input(name, "a cover tree or a PCA proxy cannot be joined", "search it alone"));
            }
        }
        Ok(Self { live_rows: all.iter().map(Segment::live_rows).sum(), all, numbers, stored_rows })
    }

    /// A whole index, whose graph file is the only file.
    pub fn of_one(graph: impl Into<Arc<Graph>>, home: Option<Home>) -> Result<Self> {
        let graph = graph.into();
        let rows = graph.layout.rows;
        Self::new(vec![Segment::new(graph, FileId::FIRST, home)], rows)
    }

    /// It speaks for all in what they agree on.
    pub fn first(&self) -> &Segment {
        &self.all[0]
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Segment> {
        self.all.iter()
    }

    /// Those that have codes and links.
    pub fn linked(&self) -> impl Iterator<Item = &Segment> + Clone {
        self.iter().filter(|segment| segment.logged.is_none())
    }

    /// Those whose rows are all compared with each query.
    pub fn logged(&self) -> impl Iterator<Item = &Segment> {
        self.iter().filter(|segment| segment.logged.is_some())
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// Every row has a number below this.
    pub fn numbers(&self) -> u32 {
        self.numbers
    }

    /// Deleted ones too, until they are compacted away.
    pub fn stored_rows(&self) -> u32 {
        self.stored_rows
    }

    pub fn live_rows(&self) -> u32 {
        self.live_rows
    }

    pub fn dead_rows(&self) -> u32 {
        self.stored_rows - self.live_rows
    }

    /// A segment's part of some effort, by its rows. Deleted ones take effort too, so the parts may exceed the whole.
    pub fn share_of(&self, segment: &Segment, effort: usize) -> usize {
        (effort as u64 * u64::from(segment.layout().rows))
            .div_ceil(self.live_rows.max(1).into())
            .min(MOST_SHARE * effort as u64) as usize
    }

    pub fn have_codes_in_ram(&self) -> bool {
        self.linked().all(|segment| segment.graph.codes.is_some())
    }

    /// The number of the segment that has this row, and its number there, if it is live.
    fn locate(&self, row: u32) -> Option<(usize, LocalRow)> {
        let number = self.all.partition_point(|segment| segment.span().end <= row);
        Some((number, self.all.get(number)?.local(Row(row))?))
    }

    pub fn is_live(&self, row: u32) -> bool {
        self.locate(row).is_some()
    }

    fn split(&self, rows: &[u32]) -> Result<Vec<Share>> {
        let mut shares = vec![Share::default(); self.count()];
        for (index, &row) in rows.iter().enumerate() {
            if row >= self.numbers {
                return Err(Error::setting(format_args!("there is no row {row}; the index has {} rows", self.numbers)));
            }
            let Some((number, local)) = self.locate(row) else {
                return Err(Error::setting(format_args!("row {row} has been deleted; ask for live rows only")));
            };
            shares[number].indices.push(index);
            shares[number].rows.push(local);
        }
        Ok(shares)
    }

    /// Lets one round trip bring the ids of some rows and the texts of others, from all segments.
    pub fn hint_at_strings(&self, port: &mut Port<'_>, for_ids: &[u32], for_texts: &[u32]) -> Result<()> {
        if self.iter().all(|segment| segment.graph.signposts.is_none()) {
            return Ok(());
        }
        for (kind, rows) in [for_ids, for_texts].into_iter().enumerate() {
            for (segment, share) in self.iter().zip(self.split(rows)?) {
                segment.graph.signposts.iter().for_each(|posts| posts[kind].hint(port, segment.file().id, &share.rows));
            }
        }
        Ok(())
    }

    pub async fn ids(&self, port: &mut Port<'_>, rows: &[u32]) -> Result<Vec<String>> {
        self.hint_at_strings(port, rows, &[])?;
        let mut ids = vec![String::new(); rows.len()];
        for (segment, share) in self.iter().zip(self.split(rows)?) {
            share.fill(&mut ids, segment.ids(port, &share.rows).await?);
        }
        Ok(ids)
    }

    /// It fails if any segment holds none, whichever rows are asked for.
    pub async fn texts(&self, port: &mut Port<'_>, rows: &[u32]) -> Result<Vec<String>> {
        self.hint_at_strings(port, &[], rows)?;
        let mut texts = vec![String::new(); rows.len()];
        for (segment, share) in self.iter().zip(self.split(rows)?) {
            share.fill(&mut texts, segment.texts(port, &share.rows).await?);
        }
        Ok(texts)
    }

    /// Every live row that has one of `wanted` as its id, with the id's index. Later segments come later.
    pub async fn find(&self, port: &mut Port<'_>, wanted: &[&str]) -> Result<Vec<(usize, u32)>> {
        let mut found = Vec::new();
        for segment in self {
            found.extend(segment.find(port, wanted).await?.into_iter().map(|(index, row)| (index, row.0)));
        }
        Ok(found)
    }

    pub async fn vectors(&self, port: &mut Port<'_>, rows: &[u32], side: Side) -> Result<Vec<Vec<f32>>> {
        let mut vectors = vec![Vec::new(); rows.len()];
        for (segment, share) in self.iter().zip(self.split(rows)?) {
            let stored = match side {
                Side::Proxy => segment.proxy_vectors(port, &share.rows).await?,
                Side::Expensive => segment.expensive_vectors(port, &share.rows).await?,
            };
            share.fill(&mut vectors, stored);
        }
        Ok(vectors)
    }
}

/// Which of a row's two vectors is meant.
#[derive(Clone, Copy)]
pub(crate) enum Side {
    Proxy,
    Expensive,
}

impl<'a> IntoIterator for &'a Segments {
    type Item = &'a Segment;
    type IntoIter = std::slice::Iter<'a, Segment>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl Index<SegmentId> for Segments {
    type Output = Segment;

    fn index(&self, segment: SegmentId) -> &Segment {
        &self.all[segment.0 as usize]
    }
}

fn check_alike(leader: &Segment, segment: &Segment) -> Result<()> {
    let expected = describe(leader);
    let found = describe(segment);
    if expected == found {
        return Ok(());
    }
    let cause = format_args!("has {found}, and the first segment has {expected}");
    Err(Error::input(&segment.graph.seal.name, cause, "join only segments that agree"))
}

/// All that segments must agree on.
fn describe(segment: &Segment) -> String {
    let layout = segment.layout();
    let derived = match &segment.graph.projection {
        Some(projection) => format!(" derived from {}", projection.source_dim),
        None => String::new(),
    };
    let model = match segment.model() {
        Some(model) => format!("a model of {} under {}", model.layout.dim, model.layout.metric),
        None => "no model".to_owned(),
    };
    format!("{} dimensions{derived} under {} and {model}", layout.dim, layout.metric)
}

/// What a query holds for each segment. Its memory serves one query after another.
#[derive(Default)]
pub(crate) struct PerSegment<T>(Vec<T>);

impl<T: Default> PerSegment<T> {
    /// Makes one for each of `segments`, and lets `prepare` clear what the last query left in it.
    pub fn reset(&mut self, segments: &Segments, mut prepare: impl FnMut(&mut T, &Segment)) {
        self.0.resize_with(segments.count(), T::default);
        self.0.iter_mut().zip(segments).for_each(|(value, segment)| prepare(value, segment));
    }
}

impl<T> Index<SegmentId> for PerSegment<T> {
    type Output = T;

    fn index(&self, segment: SegmentId) -> &T {
        &self.0[segment.0 as usize]
    }
}

impl<T> IndexMut<SegmentId> for PerSegment<T> {
    fn index_mut(&mut self, segment: SegmentId) -> &mut T {
        &mut self.0[segment.0 as usize]
    }
}
