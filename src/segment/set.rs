//! The segments of one index, and the lookups that span them.

use std::ops::{Index, IndexMut};

use super::{Row, Segment, SegmentId};
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_ROWS;
use crate::format::address::LocalRow;
use crate::format::graph::{GraphKind, PROJECTED_PROXY};
use crate::storage::port::Port;

/// One or more segments that agree in dimension, metric and model, in the order of their rows.
pub(crate) struct Segments(Vec<Segment>);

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
    /// Numbers the segments and their rows.
    pub fn new(mut segments: Vec<Segment>) -> Result<Self> {
        let Some(leader) = segments.first().cloned() else {
            return Err(Error::setting("give at least one index to join"));
        };
        let are_several = segments.len() > 1;
        let mut rows = 0;
        for (number, segment) in (0..).zip(&mut segments) {
            segment.id = SegmentId(number);
            segment.first_row = Row(rows as u32);
            check_alike(&leader, segment)?;
            let layout = segment.layout();
            let name = &segment.graph.seal.name;
            if are_several && (layout.kind == GraphKind::CoverTree || layout.has(PROJECTED_PROXY)) {
                return Err(Error::input(name, "a cover tree or a PCA proxy cannot be joined", "search it alone"));
            }
            rows += u64::from(layout.rows);
            if rows > MAX_ROWS {
                return Err(Error::input(name, format_args!("takes the rows past {MAX_ROWS}"), "join fewer segments"));
            }
        }
        Ok(Self(segments))
    }

    /// It speaks for all in what they agree on.
    pub fn first(&self) -> &Segment {
        &self.0[0]
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Segment> {
        self.0.iter()
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn rows(&self) -> u32 {
        self.0.last().map_or(0, |segment| segment.rows().end)
    }

    /// A segment's part of some effort, by its rows.
    pub fn share_of(&self, segment: &Segment, effort: usize) -> usize {
        (effort as u64 * u64::from(segment.layout().rows)).div_ceil(self.rows().max(1).into()) as usize
    }

    pub fn have_codes_in_ram(&self) -> bool {
        self.iter().all(|segment| segment.graph.codes.is_some())
    }

    fn split(&self, rows: &[u32]) -> Result<Vec<Share>> {
        let mut shares = vec![Share::default(); self.count()];
        for (index, &row) in rows.iter().enumerate() {
            let number = self.0.partition_point(|segment| segment.rows().end <= row);
            let Some(segment) = self.0.get(number) else {
                return Err(Error::setting(format_args!("there is no row {row}; the index has {} rows", self.rows())));
            };
            shares[number].indices.push(index);
            shares[number].rows.push(segment.local(Row(row)));
        }
        Ok(shares)
    }

    pub async fn ids(&self, port: &mut Port<'_>, rows: &[u32]) -> Result<Vec<String>> {
        let mut ids = vec![String::new(); rows.len()];
        for (segment, share) in self.iter().zip(self.split(rows)?) {
            share.fill(&mut ids, segment.ids(port, &share.rows).await?);
        }
        Ok(ids)
    }

    /// It fails if any segment holds none, whichever rows are asked for.
    pub async fn texts(&self, port: &mut Port<'_>, rows: &[u32]) -> Result<Vec<String>> {
        let mut texts = vec![String::new(); rows.len()];
        for (segment, share) in self.iter().zip(self.split(rows)?) {
            share.fill(&mut texts, segment.texts(port, &share.rows).await?);
        }
        Ok(texts)
    }

    /// Every row that has one of `wanted` as its id, with the id's index. Later segments come later.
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
        &self.0[segment.0 as usize]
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
