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
use crate::vector::ranking::{Nearest, Ranked};

/// Codes scanned between looks at the clock.
const CHUNK: usize = 16_384;
/// Codes that can be scanned in the time of one random read.
const CODES_PER_READ: u64 = 512;
/// Sectors that can be read in sequence in the time of one random read.
const SEQUENTIAL_PER_READ: u64 = 4;
/// Looking a row up costs so many times as much as scanning its code.
const LOOKUP_COST: u64 = 8;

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
        let count = allowed.range_cardinality(segment.rows());
        let reads_in = |sectors: u64| count.min(sectors / SEQUENTIAL_PER_READ);
        let cost = reads_in(layout.positions.blocks()) + reads_in(code_sectors) + LOOKUP_COST * count / CODES_PER_READ;
        if cost < through_all.cost { Self { allowed: Some(allowed), cost } } else { through_all }
    }
}

/// The sectors that a walk may read before a scan would have been cheaper. `None` if that is known already.
pub(super) fn walk_allowance(scope: &Scope<'_>, list: usize) -> Option<u64> {
    let Some(filter) = scope.filter else { return Some(u64::MAX) };
    let scan: u64 = scope.segments.iter().map(|segment| Way::choose(segment, scope.filter).cost).sum();
    let rows = scope.segments.rows();
    let passing = filter.most_passing(rows);
    let reads_of_excluded = list as u64 * (u64::from(rows) - passing) / passing.max(1);
    let block_sectors = scope.segments.iter().map(|segment| segment.layout().nodes.block_sectors).max().unwrap_or(1);
    (reads_of_excluded <= scan).then_some((2 * list as u64 + scan) * block_sectors as u64)
}

/// Makes candidates of those passing rows of a segment whose codes are among the `nearest`.
pub(super) async fn meet_passing(
    walk: &mut Walk<'_>,
    segment: &Segment,
    nearest: &mut Nearest<LocalRow>,
) -> Result<()> {
    let Walk { port, scope, chart, .. } = walk;
    let mut scanner = Scanner { chart, scope, segment, nearest };
    let table = &segment.layout().codes;
    let in_ram = segment.graph.codes.as_deref();
    if let Some(allowed) = Way::choose(segment, scope.filter).allowed {
        let mut allowed = allowed.range(segment.rows());
        while !port.limits.is_cut() && allowed.len() > 0 {
            let rows: Vec<LocalRow> = allowed.by_ref().take(CHUNK).map(|row| segment.local(Row(row))).collect();
            let positions = segment.positions(port, &rows).await?;
            if let Some(codes) = in_ram {
                scanner.consider(codes, positions.iter().copied().map(CodeAt::in_ram))?;
            } else {
                let each = |index: usize, code: &[u8]| scanner.consider_run(positions[index].into(), code);
                port.gather(segment.file(), table, &positions, each).await?;
            }
        }
    } else if let Some(codes) = in_ram {
        let chunks = (0..).step_by(CHUNK).zip(codes.chunks(CHUNK * table.record_bytes));
        for (first, codes) in chunks.take_while(|_| port.limits.has_time()) {
            scanner.consider_run(first, codes)?;
        }
    } else {
        port.scan(segment.file(), table, |first, codes| scanner.consider_run(first, codes)).await?;
    }
    Ok(())
}

struct Scanner<'a> {
    chart: &'a mut Chart,
    scope: &'a Scope<'a>,
    segment: &'a Segment,
    nearest: &'a mut Nearest<LocalRow>,
}

impl Scanner<'_> {
    /// `codes` are those of the positions from `first` on.
    fn consider_run(&mut self, first: u64, codes: &[u8]) -> Result<()> {
        let slots = 0..(codes.len() / self.segment.graph.codebook.code_bytes) as u32;
        self.consider(codes, slots.map(|slot| CodeAt { position: Position(first as u32 + slot), slot }))
    }

    fn consider(&mut self, codes: &[u8], which: impl Iterator<Item = CodeAt> + Clone) -> Result<()> {
        let Self { chart, scope, segment, nearest } = self;
        let mut kept = Vec::new();
        chart.estimators[segment.id].scan(scope.simd, &segment.graph.codebook, codes, which, |code, row, estimate| {
            if estimate < nearest.bound() && segment.row(row).is_some_and(|row| scope.passes(row)) {
                nearest.offer(Ranked::new(estimate, row));
                kept.push(Scanned { code, row, estimate });
            }
        });
        kept.into_iter().try_for_each(|scanned| chart.meet_scanned(scope, segment, codes, scanned).map(drop))
    }
}
