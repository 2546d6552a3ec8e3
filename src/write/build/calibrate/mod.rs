//! Measuring an index before it is published, so that searches can aim at a recall.
//!
//! Probes are searched for at each level of care, and the answers are compared with brute force.

mod curve;
mod probes;

use rayon::prelude::*;
use zerocopy::FromZeros;

use super::sizing::Sizing;
use crate::base::error::Result;
use crate::format::calibration::{Calibration, LEVELS, MEASURED_KS};
use crate::format::graph::{GraphKind, GraphLayout};
use crate::index::driver::{Workspace, run_on};
use crate::job::output::Output;
use crate::job::progress::Meter;
use crate::search::care::{Care, TINY_ROWS, default_recall};
use crate::search::run::Scratch;
use crate::search::trial::Outcome;
use crate::segment::graph::Graph;
use crate::segment::set::Segments;
use crate::storage::files::Files;
use crate::storage::port::Port;
use crate::storage::source::{Blocking, Source};
use curve::{Outcomes, curves};
use probes::{KINDS, Probes};

/// Probes that are searched for between looks at the work done. The first batch also finds the error factor.
const BATCH: usize = 32;
/// The level at which the error factor is found.
const MIDDLE_LEVEL: f64 = 4.0;
/// The work that each set of curves may take for each row, in codes swept: about a tenth of what linking takes.
const WORK_PER_ROW: u64 = 2000;
const WORK_PER_SECTOR: u64 = 1000;

/// `output` holds the whole index, but for its calibration.
pub(super) fn calibrate(output: &Output, layout: &GraphLayout, sizing: &Sizing, meter: &Meter) -> Result<Calibration> {
    let mut calibration = Calibration::new_zeroed();
    if layout.kind == GraphKind::CoverTree || layout.rows as usize <= TINY_ROWS {
        return Ok(calibration);
    }
    let probes = Probes::draw(output, layout, sizing, &meter.part(0.0, 0.5))?;
    let bench = Bench::open(output.as_source()?, layout, sizing, probes)?;

    let outcomes = bench.run(0..BATCH, 10, false, &[Care::at(MIDDLE_LEVEL, 1.0)])?;
    let error_factor = mean(&outcomes, |outcome| outcome.error_factor.powi(2)).sqrt().clamp(0.25, 10.0);
    calibration.error_factor = (error_factor as f32).into();

    let work = WORK_PER_ROW * u64::from(layout.rows);
    let ladder: [Care; LEVELS] = std::array::from_fn(|level| Care::at(level as f64, error_factor));
    let unfiltered = bench.climb(&ladder, false, work, &meter.part(0.5, 0.75))?;
    let filtered = bench.climb(&ladder.map(Care::without_help_from_links), true, work, &meter.part(0.75, 1.0))?;
    calibration.misses = curves(&unfiltered);
    calibration.filtered_misses = curves(&filtered);

    let usual = Care::by([&calibration].into_iter(), 10, default_recall(layout.rows), false);
    let outcomes = bench.run((0..unfiltered[0].len()).step_by(KINDS), 10, false, &[usual])?;
    calibration.probes = (outcomes.len() as u32).into();
    calibration.recall = (1.0 - mean(&outcomes, |outcome| outcome.misses[0] as f64 / 10.0) as f32).into();
    calibration.sectors = (mean(&outcomes, |outcome| outcome.sectors as f64) as f32).into();
    calibration.codes_swept = (mean(&outcomes, |outcome| outcome.codes_swept as f64) as f32).into();
    Ok(calibration)
}

fn mean(outcomes: &[Outcome], figure: impl Fn(&Outcome) -> f64) -> f64 {
    outcomes.iter().map(figure).sum::<f64>() / outcomes.len() as f64
}

/// The unpublished index, open for searching.
struct Bench {
    segments: Segments,
    files: Files<Blocking>,
    probes: Probes,
}

impl Bench {
    /// Codes that do not fit in memory are read as they are needed.
    fn open(source: Source, layout: &GraphLayout, sizing: &Sizing, probes: Probes) -> Result<Self> {
        let has_room = layout.resident_bytes() <= sizing.working_memory / 2;
        let graph = run_on(&source, async |mut port| match has_room {
            true => Graph::load(&mut port, &source.name, source.len).await,
            false => Graph::load_without_codes(&mut port, &source.name, source.len).await,
        })?;
        Ok(Self { segments: Segments::of_one(graph, None)?, files: Files::only(source), probes })
    }

    /// Searches at every level, for each of [`MEASURED_KS`], until the probes or the `work` are used up.
    fn climb(&self, ladder: &[Care], is_filtered: bool, work: u64, meter: &Meter) -> Result<Outcomes> {
        let count = self.probes.count();
        let mut outcomes = Outcomes::default();
        for first in (0..count).step_by(BATCH) {
            let batch = first..count.min(first + BATCH);
            for (outcomes, k) in outcomes.iter_mut().zip(MEASURED_KS) {
                // A long answer says more than a short one, and costs more.
                if k < 100 || first % (3 * BATCH) == 0 {
                    outcomes.extend(self.run(batch.clone(), k, is_filtered, ladder)?);
                }
            }
            meter.advance(batch.len(), count as u64)?;
            if outcomes.iter().flatten().map(|it| it.codes_swept + WORK_PER_SECTOR * it.sectors).sum::<u64>() > work {
                break;
            }
        }
        Ok(outcomes)
    }

    fn run(
        &self,
        probes: impl Iterator<Item = usize>,
        k: usize,
        is_filtered: bool,
        cares: &[Care],
    ) -> Result<Vec<Outcome>> {
        let search = |(workspace, scratch): &mut (Workspace, Scratch), probe| {
            let trial = self.probes.trial(probe, k, is_filtered);
            let job = async |port: Port<'_>| trial.run(port, scratch, &self.segments, cares.iter().copied()).await;
            workspace.run(&self.files, None, job)
        };
        probes.collect::<Vec<_>>().into_par_iter().with_min_len(4).map_init(Default::default, search).collect()
    }
}
