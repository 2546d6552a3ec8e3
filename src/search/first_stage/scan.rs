//! Looking at the code of every row that a filter may let pass, and what that costs.

use roaring::RoaringBitmap;

use crate::base::error::Result;
use crate::format::address::{LocalRow, Position};
use crate::search::estimator::CodeAt;
use crate::search::query::Filter;
use crate::search::scope::Scope;
use crate::search::walk::Walk;
use crate::search::walk::chart::{Chart, Scanned};
use crate::segment::{Row, Segment};
use crate::storage::port::Port;
use crate::vector::ranking::{Near, Nearest};

/// Codes scanned between looks at the clock.
const CHUNK: usize = 16_384;
/// Codes that can be scanned in the time of one random read.
const CODES_PER_READ: u64 = 512;
/// Sectors that can be read in sequence in the time of one random read.
const SEQUENTIAL_PER_READ: u64 = 4;
/// Looking a row up costs so many times as much as scanning its code.
const LOOKUP_COST: u64 = 8;
/// About how many passing rows a sweep meets before it ends: for each that is wanted, and at least.
const SWEPT_PER_WANTED: u64 = 30;
const LEAST_SWEPT: u64 = 1000;

/// The cheaper way to scan a segment.
struct Way<'a> {
    /// The rows to look up. `None` to go through every code.
    allowed: Option<&'a RoaringBitmap>,
    /// In random reads.
    cost: u64,
}

impl<'a> Way<'a> {
    fn choose(segment: &Segment, filter: Option<Filter<'a>>) -> Self {
        let layout = segment.layout();
        let code_sectors =
            if segment.graph.codes.is_some() { 0 } else { layout.codes.end() - layout.codes.first_sector };
        let cost = u64::from(layout.rows) / CODES_PER_READ + code_sectors / SEQUENTIAL_PER_READ;
        let through_all = Self { allowed: None, cost };
        let Some(Filter::Allow(allowed)) = filter else { return through_all };
        let count = allowed.range_cardinality(segment.span());
        let reads_in = |sectors: u64| count.min(sectors / SEQUENTIAL_PER_READ);
        let cost = reads_in(layout.positions.blocks()) + reads_in(code_sectors) + LOOKUP_COST * count / CODES_PER_READ;
        if cost < through_all.cost { Self { allowed: Some(allowed), cost } } else { through_all }
    }
}

/// The sectors that a walk may read before a scan would have been cheaper. `None` if that is known already.
pub(super) fn walk_allowance(scope: &Scope<'_>, list: usize) -> Option<u64> {
    if scope.filter.is_none() && scope.segments.dead_rows() == 0 {
        return Some(u64::MAX);
    }
    let scan: u64 = scope.segments.linked().map(|segment| Way::choose(segment, scope.filter).cost).sum();
    let rows = scope.segments.stored_rows();
    let passing = scope.most_passing();
    let reads_of_excluded = list as u64 * (u64::from(rows) - passing) / passing.max(1);
    let block_sectors = scope.segments.iter().map(|segment| segment.layout().nodes.block_sectors).max().unwrap_or(1);
    (reads_of_excluded <= scan).then_some((2 * list as u64 + scan) * block_sectors as u64)
}

/// The rows of a segment to look up, if that costs less than a sweep that goes on until it has met `wanted` of them.
pub(super) fn rows_to_look_up<'a>(scope: &Scope<'a>, segment: &Segment, wanted: usize) -> Option<&'a RoaringBitmap> {
    let way = Way::choose(segment, scope.filter);
    let allowed = way.allowed?;
    let passing_to_sweep = (SWEPT_PER_WANTED * wanted as u64).max(LEAST_SWEPT);
    let to_sweep =
        passing_to_sweep * u64::from(segment.layout().rows) / allowed.range_cardinality(segment.span()).max(1);
    (way.cost < to_sweep / CODES_PER_READ).then_some(allowed)
}

/// Makes candidates of those allowed rows of a segment that the surveyor's sieve keeps.
pub(super) async fn sift_allowed(walk: &mut Walk<'_>, segment: &Segment, allowed: &RoaringBitmap) -> Result<()> {
    let Walk { port, scope, chart, surveyor, .. } = walk;
    let sieve = &mut surveyor.sieve;
    let keeps = |scanned: Scanned| {
        sieve.offer(scanned.code.position, scanned.estimate);
        sieve.take().count() > 0
    };
    Scanner { chart, scope, segment, keeps }.look_up(port, allowed).await
}

/// Makes candidates of those passing rows of a segment whose codes are among the `nearest`.
pub(super) async fn meet_passing(
    walk: &mut Walk<'_>,
    segment: &Segment,
    nearest: &mut Nearest<LocalRow>,
) -> Result<()> {
    let Walk { port, scope, chart, .. } = walk;
    let keeps = |Scanned { row, estimate, .. }| {
        estimate.value < nearest.bound() && scope.passes(segment, row) && nearest.offer(Near::new(estimate.value, row))
    };
    let mut scanner = Scanner { chart, scope, segment, keeps };
    match Way::choose(segment, scope.filter).allowed {
        Some(allowed) => scanner.look_up(port, allowed).await,
        None => scanner.go_through_all(port).await,
    }
}

/// Makes candidates of the codes that it `keeps`.
struct Scanner<'a, F> {
    chart: &'a mut Chart,
    scope: &'a Scope<'a>,
    segment: &'a Segment,
    keeps: F,
}

impl<F: FnMut(Scanned) -> bool> Scanner<'_, F> {
    async fn look_up(&mut self, port: &mut Port<'_>, allowed: &RoaringBitmap) -> Result<()> {
        let segment = self.segment;
        let mut allowed = allowed.range(segment.span());
        while !port.limits.is_cut() && allowed.len() > 0 {
            let rows: Vec<LocalRow> = allowed.by_ref().take(CHUNK).filter_map(|row| segment.local(Row(row))).collect();
            let positions = segment.positions(port, &rows).await?;
            if let Some(codes) = segment.graph.codes.as_deref() {
                self.consider(codes, positions.iter().copied().map(CodeAt::in_ram))?;
            } else {
                let each = |index: usize, code: &[u8]| self.consider_run(positions[index].into(), code);
                port.gather(segment.file(), &segment.layout().codes, &positions, each).await?;
            }
        }
        Ok(())
    }

    async fn go_through_all(&mut self, port: &mut Port<'_>) -> Result<()> {
        let segment = self.segment;
        let table = &segment.layout().codes;
        let Some(codes) = segment.graph.codes.as_deref() else {
            return port.scan(segment.file(), table, |first, codes| self.consider_run(first, codes)).await;
        };
        let chunks = (0..).step_by(CHUNK).zip(codes.chunks(CHUNK * table.record_bytes));
        chunks.take_while(|_| port.limits.has_time()).try_for_each(|(first, codes)| self.consider_run(first, codes))
    }

    /// `codes` are those of the positions from `first` on.
    fn consider_run(&mut self, first: u64, codes: &[u8]) -> Result<()> {
        let slots = 0..(codes.len() / self.segment.graph.codebook.code_bytes) as u32;
        self.consider(codes, slots.map(|slot| CodeAt { position: Position(first as u32 + slot), slot }))
    }

    fn consider(&mut self, codes: &[u8], which: impl Iterator<Item = CodeAt>) -> Result<()> {
        let Self { chart, scope, segment, keeps } = self;
        let mut kept = Vec::new();
        chart.estimators[segment.id].scan(scope.simd, &segment.graph, codes, which, |code, row, estimate| {
            kept.extend(Some(Scanned { code, row, estimate }).filter(|&scanned| keeps(scanned)));
        });
        kept.into_iter().try_for_each(|scanned| chart.meet_scanned(scope, segment, codes, scanned).map(drop))
    }
}
