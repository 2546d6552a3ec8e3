//! Descending a cover tree, level by level, under a metric other than the one that built it.

use std::collections::HashSet;

use super::{Next, Strategy};
use crate::base::error::{Error, Result};
use crate::format::address::Position;
use crate::search::ledger::{Ledger, Score};
use crate::search::walk::Walk;
use crate::search::walk::candidates::CandidateId;

const ROOT: Position = Position(0);

/// What a tree's node has in place of links.
struct TreeNode {
    level: i32,
    first_child: u32,
    children: u32,
}

struct Child {
    level: i32,
    id: CandidateId,
}

/// A node whose subtree may still hold an answer.
struct Open {
    /// `None` if the filter excludes it, so that nothing is known and its subtree cannot be dropped.
    distance: Option<f64>,
    /// Those not yet scored, highest level last.
    children: Vec<Child>,
}

#[derive(Default)]
pub(super) struct Descent {
    open: Vec<Open>,
    /// The nodes that were proposed last, and their scores. Empty before the root is.
    arrivals: Vec<CandidateId>,
    scores: Vec<Score>,
    /// The nodes that some node has named as its children.
    claimed: HashSet<CandidateId>,
}

impl Strategy for Descent {
    async fn propose(&mut self, walk: &mut Walk<'_>, ledger: &Ledger<'_>) -> Result<Next> {
        if self.arrivals.is_empty() {
            self.arrive_at_root(walk, ledger).await?;
        } else {
            self.open_arrivals(walk, ledger).await?;
            self.descend(walk, ledger)?;
        }
        let is_over = self.arrivals.is_empty() || walk.port.limits.is_cut();
        Ok(if is_over { Next::Finish } else { Next::Score(self.arrivals.clone()) })
    }

    fn take(&mut self, scores: &[Score]) {
        self.scores = scores.to_vec();
    }
}

impl Descent {
    async fn arrive_at_root(&mut self, walk: &mut Walk<'_>, ledger: &Ledger<'_>) -> Result<()> {
        let segment = walk.scope.segments.first();
        if segment.layout().rows == 0 {
            return Ok(());
        }
        // A metric that cannot work is refused before any call is spent.
        true_distance(walk, ledger, 0.0)?;
        self.arrivals.push(walk.chart.candidates.find_or_add(segment, ROOT));
        walk.read(&self.arrivals).await
    }

    /// Reads the children of the nodes that were just scored, since a child's level is in its own record.
    async fn open_arrivals(&mut self, walk: &mut Walk<'_>, ledger: &Ledger<'_>) -> Result<()> {
        let arrivals = std::mem::take(&mut self.arrivals);
        let families = arrivals.iter().map(|&id| self.claim_children(walk, id)).collect::<Result<Vec<_>>>()?;
        walk.read(&families.concat()).await?;
        if walk.port.limits.is_cut() {
            return Ok(());
        }
        let mut scores = self.scores.iter().peekable();
        for (id, family) in arrivals.into_iter().zip(families) {
            let score = scores.next_if(|score| score.item() == id);
            let distance = score.map(|score| true_distance(walk, ledger, score.distance())).transpose()?;
            let child = |id| Ok(Child { level: tree_node(walk, id)?.level, id });
            let children = family.into_iter().rev().map(child).collect::<Result<_>>()?;
            self.open.push(Open { distance, children });
        }
        Ok(())
    }

    /// Makes the children of the next level the arrivals, unless the answer is near enough already.
    fn descend(&mut self, walk: &Walk<'_>, ledger: &Ledger<'_>) -> Result<()> {
        let Some(level) = self.open.iter().filter_map(|node| Some(node.children.last()?.level)).max() else {
            return Ok(());
        };
        // Every row not yet scored lies this near one of the open nodes.
        let reach = (f64::from(level) + 2.0).exp2();
        let bound = true_distance(walk, ledger, ledger.bound())?;
        self.open.retain(|node| !node.children.is_empty() && node.distance.is_none_or(|d| d <= bound + reach));
        let slack = if ledger.options.radius.is_some() { 1.0 } else { 1.0 + f64::from(ledger.options.epsilon) };
        if self.open.iter().all(|node| node.distance.is_some_and(|d| (d - reach) * slack > bound)) {
            return Ok(());
        }
        // Nearest first, in case the budget ends inside this level.
        self.open.sort_by(|a, b| a.distance.unwrap_or(f64::MAX).total_cmp(&b.distance.unwrap_or(f64::MAX)));
        for node in &mut self.open {
            while let Some(child) = node.children.pop_if(|child| child.level == level) {
                self.arrivals.push(child.id);
            }
        }
        // The nodes with children on this level may all have been dropped.
        if self.arrivals.is_empty() { self.descend(walk, ledger) } else { Ok(()) }
    }

    /// Children that follow their parent and no other keep a damaged tree from looping.
    fn claim_children(&mut self, walk: &mut Walk<'_>, parent: CandidateId) -> Result<Vec<CandidateId>> {
        let segment = walk.segment_of(parent);
        let node = tree_node(walk, parent)?;
        let follow_parent = node.children == 0 || node.first_child > walk.chart.candidates[parent].position.0;
        let end = node.first_child.checked_add(node.children).filter(|&end| end <= segment.layout().rows);
        let end = end.filter(|_| follow_parent).ok_or_else(|| impossible(walk, parent))?;
        let positions = (node.first_child..end).map(Position);
        let children: Vec<_> = positions.map(|child| walk.chart.candidates.find_or_add(segment, child)).collect();
        if children.iter().all(|&child| self.claimed.insert(child)) {
            Ok(children)
        } else {
            Err(impossible(walk, parent))
        }
    }
}

fn tree_node(walk: &Walk<'_>, id: CandidateId) -> Result<TreeNode> {
    match walk.node(id)?.words().collect::<Vec<_>>()[..] {
        [level, first_child, children] => Ok(TreeNode { level: level.cast_signed(), first_child, children }),
        _ => Err(impossible(walk, id)),
    }
}

fn impossible(walk: &Walk<'_>, id: CandidateId) -> Error {
    walk.segment_of(id).graph.corrupt_node(walk.chart.candidates[id].position, "a tree node's children are impossible")
}

/// The theorem needs the triangle inequality. A scorer's values are taken to obey it as they are.
fn true_distance(walk: &Walk<'_>, ledger: &Ledger<'_>, distance: f64) -> Result<f64> {
    let Some(metric) = ledger.oracle.metric(walk.scope.probe.metric) else { return Ok(distance) };
    metric.true_distance(distance).ok_or_else(|| Error::setting("a cover tree needs a true distance; use l2 or cosine"))
}
