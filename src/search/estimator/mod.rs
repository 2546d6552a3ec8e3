//! Estimating a row's distance from its code, and how wrong that may be.

mod anchors;
mod frame;
mod frames;
pub(super) mod products;
mod tail;
mod weights;

use std::borrow::Cow;

use crate::format::address::{LocalRow, Position};
use crate::segment::entries::ClusterId;
use crate::segment::graph::Graph;
use crate::segment::groups::GroupId;
use crate::vector::codes::Trailer;
use crate::vector::kernels::{Simd, prefetch};
use crate::vector::metric::Probe;
use anchors::Anchors;
use frame::Run;
use frames::Frames;
use tail::{Current, Version1};

/// Codes that are fetched into the cache together.
const BATCH: usize = 64;

/// A code: whose it is, and where it lies among some codes in memory.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CodeAt {
    pub position: Position,
    pub slot: u32,
}

impl CodeAt {
    /// Among all the codes of a segment.
    pub fn in_ram(position: Position) -> Self {
        Self { position, slot: position.0 }
    }

    #[inline]
    pub fn within(self, codes: &[u8], code_bytes: usize) -> &[u8] {
        &codes[self.slot as usize * code_bytes..][..code_bytes]
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Estimate {
    pub value: f64,
    /// The standard deviation of its error, as far as the code can tell.
    pub deviation: f64,
}

/// Which estimates are of interest: those below `value`, and those that come to within so many `deviations` of `reach`.
#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub value: f64,
    pub reach: f64,
    pub deviations: f64,
}

impl Bounds {
    pub fn below(value: f64) -> Self {
        Self { value, reach: f64::NEG_INFINITY, deviations: 0.0 }
    }

    #[inline(always)]
    pub fn admit(&self, estimate: Estimate) -> bool {
        (estimate.value < self.value) | (estimate.value - self.deviations * estimate.deviation <= self.reach)
    }
}

/// What a sweep hands its finds to.
pub(super) trait Sink {
    fn bounds(&self) -> Bounds;

    /// Takes a code that is within them.
    fn offer(&mut self, position: u32, row: LocalRow, estimate: Estimate);
}

/// Estimates the distance from one query, for the codes of one segment.
#[derive(Default)]
pub(super) struct Estimator {
    frames: Frames,
    anchors: Anchors,
    version_1: Option<Box<Version1>>,
    sums: Vec<[i32; 16]>,
}

impl Estimator {
    pub fn aim(&mut self, simd: Simd, graph: &Graph, probe: &Probe<'_>) {
        self.frames.aim(simd, graph, probe);
        self.start_afresh(simd, graph);
    }

    /// From now on it estimates the distance plus `shift · vector`. Deviations then mean nothing.
    pub fn tilt(&mut self, simd: Simd, graph: &Graph, shift: &[f32]) {
        self.frames.tilt(simd, graph, shift);
        self.start_afresh(simd, graph);
    }

    fn start_afresh(&mut self, simd: Simd, graph: &Graph) {
        self.anchors.clear();
        self.version_1 = Version1::new(simd, &graph.codebook, self.frames.gradient());
    }

    /// A value for each member of the entries' top tier, by which they rank: groups, or in format version 1 districts.
    pub fn at_top_tier(&self, graph: &Graph) -> Cow<'_, [f64]> {
        let Some(centroids) = &self.version_1 else { return Cow::from(&self.frames.at_centres) };
        let value = |(&term, &norm): (&f32, &f32)| f64::from(term) + self.frames.shape.curvature * f64::from(norm);
        centroids.terms.iter().zip(&graph.centroid_norms).map(value).collect()
    }

    /// Calls `each` with the row and the estimate of some of `codes`, in the order of `which`.
    pub fn scan(
        &mut self,
        simd: Simd,
        graph: &Graph,
        codes: &[u8],
        mut which: impl Iterator<Item = CodeAt>,
        mut each: impl FnMut(CodeAt, LocalRow, Estimate),
    ) {
        let code_of = |at: CodeAt| at.within(codes, graph.codebook.code_bytes);
        let mut batch = [(CodeAt::default(), None); BATCH];
        loop {
            // Each step is done for a whole batch, so that its cache misses overlap.
            let mut len = 0;
            for ((held, _), at) in batch.iter_mut().zip(&mut which) {
                prefetch(code_of(at));
                graph.entries.prefetch_mark(at.position);
                *held = at;
                len += 1;
            }
            for (at, cluster) in &mut batch[..len] {
                *cluster = graph.entries.holding(at.position);
                cluster
                    .filter(|&it| self.anchors.get(it).is_none())
                    .into_iter()
                    .for_each(|it| graph.entries.prefetch(it));
            }
            for &(at, cluster) in &batch[..len] {
                let code = code_of(at);
                each(at, LocalRow(Trailer::of(code).row.get()), self.estimate(simd, graph, cluster, code));
            }
            if len < BATCH {
                return;
            }
        }
    }

    #[inline]
    fn estimate(&mut self, simd: Simd, graph: &Graph, cluster: Option<ClusterId>, code: &[u8]) -> Estimate {
        if let Some(reader) = self.version_1.as_deref() {
            let frame = self.frames.of(simd, graph, GroupId(0));
            return frame.estimate(simd, frame.centre(), reader, code);
        }
        let cluster = cluster.unwrap_or_default();
        let frame = self.frames.of(simd, graph, graph.entries.cluster(cluster).group);
        let anchor = self.anchors.get_or_make(cluster, || frame.anchor(simd, graph.entries.code(cluster)));
        frame.estimate(simd, anchor, Current, code)
    }

    /// Like [`Self::scan`] on the codes of the positions from `first` on, but rougher and several times as fast.
    /// `next` is what will be swept soon.
    pub fn sweep(
        &mut self,
        simd: Simd,
        graph: &Graph,
        first: Position,
        [codes, next]: [&[u8]; 2],
        sink: &mut impl Sink,
    ) {
        let code_bytes = graph.codebook.code_bytes;
        if let Some(reader) = self.version_1.as_deref() {
            let frame = self.frames.of(simd, graph, GroupId(0));
            let run = Run { codes, next, code_bytes, scratch: &mut self.sums };
            return frame.sweep(simd, frame.centre(), reader, first.0, run, sink);
        }
        let mut first = first.0;
        let mut rest = codes;
        while let Some(id) = graph.entries.holding(Position(first)).filter(|_| !rest.is_empty()) {
            let cluster = graph.entries.cluster(id);
            let codes;
            (codes, rest) = rest.split_at(rest.len().min((cluster.positions.end - first) as usize * code_bytes));
            let frame = self.frames.of(simd, graph, cluster.group);
            let next = if rest.is_empty() { next } else { rest };
            let run = Run { codes, next, code_bytes, scratch: &mut self.sums };
            frame.sweep(
                simd,
                self.anchors.get_or_make(id, || frame.anchor(simd, graph.entries.code(id))),
                Current,
                first,
                run,
                sink,
            );
            first = cluster.positions.end;
        }
    }

    /// Hands `each` the rough estimates of codes that are relative to a group's centre, 16 at a time, with the
    /// first one's index and some padding.
    #[inline]
    pub fn sweep_entries(
        &mut self,
        simd: Simd,
        graph: &Graph,
        group: GroupId,
        [codes, next]: [&[u8]; 2],
        each: impl FnMut(usize, [f64; 16]),
    ) {
        let code_bytes = graph.codebook.code_bytes;
        let run = Run { codes, next, code_bytes, scratch: &mut self.sums };
        let frame = self.frames.of(simd, graph, group);
        match self.version_1.as_deref() {
            Some(reader) => frame.sweep_all(simd, reader, run, each),
            None => frame.sweep_all(simd, Current, run, each),
        }
    }
}
