//! Expensive calls. Every one goes through here, so here the budget and the filter are enforced.

use super::lookup::no_model;
use super::walk::{Knowledge, Walk};
use super::{CutShort, Port, SearchOptions};
use crate::metric::{Nearest, Probe, Ranked};
use crate::{Error, Metric, Result};

/// Where expensive distances come from.
#[derive(Clone, Copy)]
pub(super) enum Oracle<'a> {
    Model(Probe<'a>, Metric),
    Scorer,
    /// The index's own vectors.
    Proxy,
}

/// A query's first stage, and its account of expensive calls.
pub(super) struct Search<'a, 'p> {
    pub port: Port<'p>,
    pub walk: Walk<'a>,
    pub options: &'a SearchOptions,
    pub oracle: Oracle<'a>,
    pub budget: usize,
    /// The distance and the candidate's number for each call, in order.
    pub scored: Vec<Ranked>,
    pub round_trips: usize,
    /// The distance and the row of the best so far.
    pub top: Nearest,
    pub calls_at_last_gain: usize,
    pub first_stage_cut: Option<CutShort>,
}

impl Search<'_, '_> {
    pub fn calls_left(&self) -> usize {
        let settled = self.options.patience.is_some_and(|calls| self.scored.len() - self.calls_at_last_gain >= calls);
        if settled { 0 } else { self.budget - self.scored.len() }
    }

    pub fn may_go_on(&self) -> bool {
        self.calls_left() > 0 && self.port.cut.is_none()
    }

    /// Scores these distinct candidates in order, as far as the filter and the budget allow.
    pub async fn score(&mut self, numbers: &[u32]) -> Result<()> {
        let candidates = &self.walk.state.candidates;
        let needs_node = |number: &u32| match self.oracle {
            Oracle::Proxy => !candidates[*number].is_read(),
            _ => candidates[*number].knowledge == Knowledge::Linked,
        };
        let unread: Vec<u32> = numbers.iter().copied().filter(needs_node).collect();
        self.walk.read(&mut self.port, &unread).await?;

        let candidates = &self.walk.state.candidates;
        let least = if matches!(self.oracle, Oracle::Proxy) { Knowledge::Read } else { Knowledge::Estimated };
        let is_due = |number: &u32| candidates[*number].may_be_scored() && candidates[*number].knowledge >= least;
        let due: Vec<u32> = numbers.iter().copied().filter(is_due).collect();
        for batch in due.chunks(self.options.batch.or(self.options.patience).unwrap_or(usize::MAX)) {
            let batch = &batch[..batch.len().min(self.calls_left())];
            if batch.is_empty() || !self.port.has_time() {
                break;
            }
            self.round_trips += 1;
            let distances = self.distances(batch).await?;
            for (&number, distance) in batch.iter().zip(distances) {
                if let Some(distance) = distance {
                    self.record(number, distance);
                }
            }
        }
        Ok(())
    }

    fn record(&mut self, number: u32, distance: f32) {
        let candidate = &mut self.walk.state.candidates[number];
        candidate.scored = true;
        // Adding zero turns -0 into 0, so that the two tie.
        let distance = distance + 0.0;
        self.scored.push(Ranked::new(distance, number));
        let in_range = self.options.radius.is_none_or(|radius| distance <= radius);
        if in_range && self.top.offer(Ranked::new(distance, candidate.row)) {
            self.calls_at_last_gain = self.scored.len();
        }
    }

    /// `None` for a row that a limit kept from being read.
    async fn distances(&mut self, batch: &[u32]) -> Result<Vec<Option<f32>>> {
        let candidates = &self.walk.state.candidates;
        match self.oracle {
            Oracle::Proxy => Ok(batch.iter().map(|&number| Some(candidates[number].distance)).collect()),
            Oracle::Scorer => {
                let rows: Vec<u32> = batch.iter().map(|&number| candidates[number].row).collect();
                let reply = self.port.score(rows.clone()).await?;
                check_reply(&rows, &reply).map_err(|cause| Error::Scorer(cause.into()))?;
                Ok(reply.into_iter().map(Some).collect())
            }
            Oracle::Model(probe, _) => {
                let mut distances = vec![None; batch.len()];
                for segment in self.walk.segments {
                    let (file, model) = segment.model_file().ok_or_else(no_model)?;
                    let (places, positions): (Vec<usize>, Vec<u32>) = (batch.iter().enumerate())
                        .filter(|&(_, &number)| candidates[number].segment as usize == segment.number)
                        .map(|(place, &number)| (place, candidates[number].position))
                        .unzip();
                    let each = |at: usize, stored: &[u8]| {
                        let distance = Some(probe.distance(model.element, stored)).filter(|d| d.is_finite());
                        let sector = model.vectors.sector_of(positions[at].into());
                        let impossible = || model.seal.corrupt(sector, "a vector holds a value that is not finite");
                        distances[places[at]] = Some(distance.ok_or_else(impossible)?);
                        Ok(())
                    };
                    self.port.gather(file, &model.vectors, &positions, each).await?;
                }
                Ok(distances)
            }
        }
    }

    /// The proxy's best `count` rows, found with the caller's list or one long enough to be nearly exact.
    pub async fn proxy_best(&mut self, count: usize) -> Result<Vec<u32>> {
        let list = self.options.list.map_or(count + count / 4 + 32, |list| list.max(count));
        // Half of a read limit is left for scoring.
        let limit = self.port.read_limit;
        self.port.read_limit = self.port.reads + limit.saturating_sub(self.port.reads).div_ceil(2);
        self.walk.find_nearest(&mut self.port, count, list).await?;
        self.port.read_limit = limit;
        self.first_stage_cut = self.port.cut.take_if(|cut| *cut == CutShort::ReadLimit).or(self.first_stage_cut);
        Ok(self.walk.ranking(count))
    }
}

fn check_reply(rows: &[u32], distances: &[f32]) -> Result<(), String> {
    if distances.len() != rows.len() {
        return Err(format!("it gave {} values for {} rows; it must give one for each", distances.len(), rows.len()));
    }
    match rows.iter().zip(distances).find(|(_, distance)| !distance.is_finite()) {
        Some((row, distance)) => Err(format!("it gave {distance} for row {row}; every value must be finite")),
        None => Ok(()),
    }
}
