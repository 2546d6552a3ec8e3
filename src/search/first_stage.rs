//! The first stage: the proxy's nearest rows that pass the filter, by a walk or, when cheaper, by a scan.

use super::walk::{Goal, Walk};
use super::{Filter, Port, Segment, lookup};
use crate::Result;
use crate::metric::{Nearest, Ranked};

/// An index this small is read whole, which makes its answers exact.
const TINY_ROWS: usize = 256;
/// The list that a segment with a poor start gets before they compete, so that it is not dropped for that.
const SEGMENT_LIST: usize = 24;
/// A scan keeps this many rows for each place in the list, since it ranks them by their codes.
const SCAN_SURPLUS: usize = 8;
/// Codes scanned between looks at the clock.
const SCAN_CHUNK: u32 = 16_384;
/// Codes that can be scanned in the time of one random read.
const CODES_PER_READ: u64 = 512;
/// Sectors that can be read in sequence in the time of one random read.
const SEQUENTIAL_PER_READ: u64 = 4;

/// What it costs, in random reads, to look at the code of every row of a segment that may pass.
struct ScanCost {
    of_all: u64,
    of_allowed: u64,
}

impl ScanCost {
    fn new(segment: &Segment, filter: Filter<'_>) -> Self {
        let layout = &segment.graph.layout;
        let code_sectors =
            if segment.graph.codes.is_some() { 0 } else { layout.codes.end() - layout.codes.first_sector };
        let of_all = u64::from(layout.rows) / CODES_PER_READ + code_sectors / SEQUENTIAL_PER_READ;
        let Filter::Allow(rows) = filter else { return Self { of_all, of_allowed: u64::MAX } };
        let allowed = rows.range_cardinality(segment.range());
        let reads = [layout.positions.blocks(), code_sectors].map(|sectors| allowed.min(sectors / SEQUENTIAL_PER_READ));
        // Looking a row up costs several times as much as scanning its code.
        Self { of_all, of_allowed: reads[0] + reads[1] + 8 * allowed / CODES_PER_READ }
    }
}

impl Walk<'_> {
    /// Reads the `wanted` nearest passing rows, by way of a list. It can be called again for more.
    pub async fn find_nearest(&mut self, port: &mut Port<'_>, wanted: usize, list: usize) -> Result<()> {
        let (wanted, list) =
            if self.rows() as usize <= TINY_ROWS { (TINY_ROWS + 1, TINY_ROWS + 1) } else { (wanted, list) };
        let (allowance, mut goal) = (self.walk_allowance(list), Goal { from: 0, wanted, list, starts_near: true });
        if allowance > 0 {
            for segment in self.segments {
                let from = self.state.candidates.count();
                if self.enter(port, segment, list).await? {
                    continue;
                }
                if self.segments.len() > 1 {
                    let list = list.min(SEGMENT_LIST);
                    let alone = Goal { from, wanted: wanted.min(list), list, starts_near: false };
                    self.settle(port, alone, allowance.min(4 * SEGMENT_LIST as u64)).await?;
                }
                goal.starts_near = false;
            }
            if self.settle(port, goal, allowance).await? {
                return Ok(());
            }
        }
        self.only_passing = true;
        let mut nearest = Nearest::new(SCAN_SURPLUS * list);
        for segment in self.segments {
            self.scan(port, segment, &mut nearest).await?;
        }
        // When few pass, all of them are read and the answer is exact.
        let few = self.passing_candidates() <= SCAN_SURPLUS * list.min(TINY_ROWS / SCAN_SURPLUS);
        let list = if few { list.max(TINY_ROWS) } else { list + list / 2 };
        self.settle(port, Goal { wanted: list, list, starts_near: true, ..goal }, u64::MAX).await.map(drop)
    }

    fn passing_candidates(&self) -> usize {
        (0..self.state.candidates.count())
            .map(|number| &self.state.candidates[number])
            .filter(|candidate| candidate.is_known_to_pass())
            .count()
    }

    /// The reads that a walk may take before a scan would have been cheaper. Zero if that is known already.
    fn walk_allowance(&self, list: usize) -> u64 {
        let Some(filter) = self.filter else { return u64::MAX };
        let costs = self.segments.iter().map(|segment| ScanCost::new(segment, filter));
        let scan: u64 = costs.map(|cost| cost.of_all.min(cost.of_allowed)).sum();
        let (rows, list) = (u64::from(self.rows()), list as u64);
        let passing = match filter {
            Filter::Allow(allowed) => allowed.range_cardinality(..self.rows()),
            Filter::Deny(denied) => rows - denied.range_cardinality(..self.rows()),
            Filter::Predicate(_) => rows,
        };
        let block_sectors = self.segments.iter().map(|s| s.graph.layout.nodes.block_sectors).max().unwrap_or(1) as u64;
        let extra_reads = list * (rows - passing) / passing.max(1);
        if self.only_passing || extra_reads > scan { 0 } else { (2 * list + scan) * block_sectors }
    }

    async fn scan(&mut self, port: &mut Port<'_>, segment: &Segment, nearest: &mut Nearest) -> Result<()> {
        let (graph, table) = (&segment.graph, &segment.graph.layout.codes);
        let Some(filter) = self.filter else { return Ok(()) };
        let cost = ScanCost::new(segment, filter);
        if let (Filter::Allow(allowed), true) = (filter, cost.of_allowed < cost.of_all) {
            let mut allowed = allowed.range(segment.range());
            while port.cut.is_none() && allowed.len() > 0 {
                let rows: Vec<u32> =
                    allowed.by_ref().take(SCAN_CHUNK as usize).map(|row| row - segment.first).collect();
                let positions = lookup::positions(port, segment.file(), &graph.layout, &rows).await?;
                match &graph.codes {
                    Some(codes) => self.consider(segment, codes, &positions, 0, nearest)?,
                    None => {
                        let each =
                            |place: usize, code: &[u8]| self.consider(segment, code, &[0], positions[place], nearest);
                        port.gather(segment.file(), table, &positions, each).await?;
                    }
                }
            }
            return Ok(());
        }
        let slots: Vec<u32> = (0..SCAN_CHUNK).collect();
        let mut consider_run = |first: u64, codes: &[u8]| {
            self.consider(segment, codes, &slots[..codes.len() / table.record_bytes], first as u32, nearest)
        };
        let Some(codes) = &graph.codes else { return port.scan(segment.file(), table, consider_run).await };
        for (chunk, codes) in codes.chunks(SCAN_CHUNK as usize * table.record_bytes).enumerate() {
            if port.has_time() {
                consider_run(chunk as u64 * u64::from(SCAN_CHUNK), codes)?;
            }
        }
        Ok(())
    }

    /// Makes candidates of the passing codes that are among the nearest. A slot's position is `first + slot`.
    fn consider(
        &mut self,
        segment: &Segment,
        codes: &[u8],
        slots: &[u32],
        first: u32,
        nearest: &mut Nearest,
    ) -> Result<()> {
        let mut kept = Vec::new();
        let estimator = &mut self.state.estimators[segment.number];
        estimator.scan(self.simd, &segment.graph.codebook, codes, slots, |place, row, estimate| {
            if estimate < nearest.bound()
                && row < segment.graph.layout.rows
                && self.filter.is_none_or(|filter| filter.passes(segment.first + row))
            {
                nearest.offer(Ranked::new(estimate, row));
                kept.push(slots[place]);
            }
        });
        for slot in kept {
            self.meet(segment, first + slot, |_| Some(slot));
        }
        self.estimate_fresh(segment, codes)
    }
}
