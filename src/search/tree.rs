//! Searching a cover tree, level by level, under a metric other than the one that built it.

use super::scoring::{Oracle, Search};
use crate::{Error, Result};

/// A node whose subtree may still hold an answer.
struct Open {
    /// `None` if the filter excludes it, so that nothing is known and its subtree cannot be dropped.
    distance: Option<f64>,
    /// The level and number of each child not yet scored, highest level last.
    children: Vec<(i32, u32)>,
}

impl Search<'_, '_> {
    pub async fn cover_tree(&mut self) -> Result<()> {
        let Some(segment) = self.walk.segments.first().filter(|segment| segment.graph.layout.rows > 0) else {
            return Ok(());
        };
        self.true_distance(0.0)?;
        let (mut open, mut arrivals) = (Vec::new(), vec![self.walk.state.candidates.number_of(segment, 0)]);
        self.walk.read(&mut self.port, &arrivals).await?;
        while self.may_go_on() {
            self.score_and_open(&arrivals, &mut open).await?;
            let Some(level) = open.iter().filter_map(|node| Some(node.children.last()?.0)).max() else { break };
            // Every row not yet scored lies this near one of the open nodes.
            let reach = (f64::from(level) + 2.0).exp2();
            let kth = self.true_distance(self.top.bound().min(self.options.radius.unwrap_or(f32::INFINITY)))?;
            open.retain(|node| !node.children.is_empty() && node.distance.is_none_or(|d| d <= kth + reach));
            let slack = if self.options.radius.is_some() { 1.0 } else { 1.0 + f64::from(self.options.epsilon) };
            if open.iter().all(|node| node.distance.is_some_and(|d| (d - reach) * slack > kth)) {
                break;
            }
            arrivals.clear();
            // Nearest first, in case the budget ends inside this level.
            open.sort_by(|a, b| a.distance.unwrap_or(f64::MAX).total_cmp(&b.distance.unwrap_or(f64::MAX)));
            for node in &mut open {
                while let Some((_, child)) = node.children.pop_if(|child| child.0 == level) {
                    arrivals.push(child);
                }
            }
        }
        Ok(())
    }

    async fn score_and_open(&mut self, arrivals: &[u32], open: &mut Vec<Open>) -> Result<()> {
        let before = self.scored.len();
        self.score(arrivals).await?;
        if !self.may_go_on() {
            return Ok(());
        }
        let families = arrivals.iter().map(|&number| self.children(number)).collect::<Result<Vec<_>>>()?;
        self.walk.read(&mut self.port, &families.concat()).await?;
        if !self.may_go_on() {
            return Ok(());
        }
        let mut scored = self.scored[before..].iter().peekable();
        for (&number, family) in arrivals.iter().zip(families) {
            let distance = scored.next_if(|scored| scored.item() == number).map(|s| self.true_distance(s.distance()));
            let level_of = |child| Ok((self.words(child)?[0].cast_signed(), child));
            let children = family.into_iter().rev().map(level_of).collect::<Result<_>>()?;
            open.push(Open { distance: distance.transpose()?, children });
        }
        Ok(())
    }

    /// A node's level, first child and number of children.
    fn words(&self, number: u32) -> Result<[u32; 3]> {
        let words: Vec<u32> = self.walk.node(number)?.links().collect();
        words.try_into().map_err(|_| self.impossible(number))
    }

    fn children(&mut self, number: u32) -> Result<Vec<u32>> {
        let ([_, first, count], segment) = (self.words(number)?, self.walk.segment_of(number));
        let end = first.checked_add(count).filter(|&end| end <= segment.graph.layout.rows);
        // Children that follow their parent and no other keep a damaged tree from looping.
        let follows = count == 0 || first > self.walk.state.candidates[number].position;
        let end = end.filter(|_| follows).ok_or_else(|| self.impossible(number))?;
        let children: Vec<u32> =
            (first..end).map(|child| self.walk.state.candidates.number_of(segment, child)).collect();
        for &child in &children {
            if std::mem::replace(&mut self.walk.state.candidates[child].has_parent, true) {
                return Err(self.impossible(number));
            }
        }
        Ok(children)
    }

    fn impossible(&self, number: u32) -> Error {
        let position = self.walk.state.candidates[number].position;
        self.walk.segment_of(number).graph.corrupt_node(position, "a tree node's children are impossible")
    }

    /// The theorem needs the triangle inequality. A scorer's values are taken to obey it as they are.
    fn true_distance(&self, distance: f32) -> Result<f64> {
        let metric = match self.oracle {
            Oracle::Scorer => return Ok(distance.into()),
            Oracle::Model(_, metric) => metric,
            Oracle::Proxy => self.walk.segments[0].graph.layout.metric,
        };
        metric
            .true_distance(distance)
            .ok_or_else(|| Error::setting("a cover tree needs a true distance; use l2 or cosine"))
    }
}
