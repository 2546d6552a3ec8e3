//! The graph methods of Xu, Silwal and Indyk: rerank, the two-stage search, and Algorithm 1.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Start;
use super::scoring::Search;
use crate::Result;
use crate::metric::Ranked;

impl Search<'_, '_> {
    pub async fn rerank(&mut self) -> Result<()> {
        self.score_proxy_best(self.budget).await
    }

    async fn score_proxy_best(&mut self, count: usize) -> Result<()> {
        let best = self.proxy_best(count.min(self.budget)).await?;
        self.score(&best).await
    }

    pub async fn bimetric(&mut self, start: Start) -> Result<()> {
        match start {
            Start::Entry => self.score_default_entries().await?,
            Start::Top(count) => self.score_proxy_best(count).await?,
            Start::Half => self.score_proxy_best((self.budget / 2).max(100)).await?,
        }
        self.walk.follow_on_request();
        let (mut unexpanded, mut queued) = (BinaryHeap::new(), 0);
        while self.may_go_on() {
            unexpanded.extend(self.scored[queued..].iter().copied().map(Reverse));
            queued = self.scored.len();
            let mut batch = Vec::new();
            while batch.len() < self.options.batch.unwrap_or(1).min(self.calls_left()) {
                let Some(Reverse(best)) = unexpanded.pop() else { break };
                if self.try_to_read(best.item()).await? {
                    let neighbours = self.walk.neighbours_across(&mut self.port, best.item()).await?;
                    self.add_unscored(neighbours, &mut batch);
                }
            }
            if batch.is_empty() {
                // A filter has cut the walk off. The proxy's ranking gets the rest of the budget.
                return self.rerank().await;
            }
            self.score(&batch).await?;
        }
        Ok(())
    }

    pub async fn greedy(&mut self) -> Result<()> {
        self.score_default_entries().await?;
        if self.scored.is_empty() {
            self.score_proxy_best(1).await?;
        }
        let mut current = None;
        while self.may_go_on() {
            let best = self.scored.iter().copied().min_by_key(|scored| Ranked::new(scored.distance(), 0));
            let Some(best) = best.filter(|&best| current != Some(best)) else { break };
            current = Some(best);
            let mut batch = Vec::new();
            if self.try_to_read(best.item()).await? {
                let neighbours = self.walk.neighbours(best.item())?;
                self.add_unscored(neighbours, &mut batch);
            }
            self.score(&batch).await?;
        }
        Ok(())
    }

    async fn score_default_entries(&mut self) -> Result<()> {
        let mut entries = Vec::new();
        for segment in self.walk.segments.iter().filter(|segment| segment.graph.layout.rows > 0) {
            entries.push(self.walk.state.candidates.number_of(segment, segment.graph.layout.header.start.get()));
        }
        self.score(&entries).await
    }

    /// Reads a candidate, and says whether the limits allowed that.
    async fn try_to_read(&mut self, number: u32) -> Result<bool> {
        self.walk.read(&mut self.port, &[number]).await?;
        Ok(self.walk.state.candidates[number].is_read())
    }

    /// Adds those candidates that may be scored and are not in `batch` yet.
    fn add_unscored(&self, numbers: Vec<u32>, batch: &mut Vec<u32>) {
        for number in numbers {
            if self.walk.state.candidates[number].may_be_scored() && !batch.contains(&number) {
                batch.push(number);
            }
        }
    }
}
