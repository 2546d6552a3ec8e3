//! Taking in a block of nodes, and following their links as the policy says.

use super::candidates::CandidateId;
use super::chart::{Chart, Scanned};
use super::policy::Follow;
use crate::base::error::Result;
use crate::format::address::Position;
use crate::format::node::NeighbourCodes;
use crate::search::estimator::CodeAt;
use crate::search::scope::Scope;
use crate::search::sweep::swept::Swept;
use crate::segment::Segment;
use crate::storage::port::Port;
use crate::vector::ranking::Near;

const RECENT_LINKS: usize = 1024;

/// A block that has been read.
#[derive(Clone, Copy)]
pub(super) struct ReadBlock<'a> {
    pub segment: &'a Segment,
    pub number: u64,
    pub payload: &'a [u8],
}

impl<'a> ReadBlock<'a> {
    fn records(&self) -> impl Iterator<Item = (Position, &'a [u8])> + use<'a> {
        let records = self.segment.layout().nodes.records_of(self.number, self.payload);
        records.map(|(position, record)| (Position(position as u32), record))
    }

    fn first_position(&self) -> Position {
        Position(self.segment.layout().nodes.records_in(self.number).start as u32)
    }

    fn link_codes(&self) -> Result<LinkCodes<'a>> {
        let graph = &self.segment.graph;
        if let Some(codes) = &graph.codes {
            return Ok(LinkCodes::InRam(codes));
        }
        if graph.layout.shape.neighbour_codes == 0 {
            return Ok(LinkCodes::NotLoaded);
        }
        let beside = graph.layout.shape.neighbour_codes(&graph.layout.nodes, self.payload);
        beside.map(LinkCodes::Beside).ok_or_else(|| graph.corrupt_node(self.first_position(), "too many codes"))
    }

    /// The checked links of one of its records.
    fn links(&self, position: Position, record: &'a [u8]) -> Result<impl ExactSizeIterator<Item = Position> + use<'a>> {
        let links = self.segment.graph.node(position, record)?.links();
        self.segment.graph.check_links(position, links.clone())?;
        Ok(links)
    }
}

/// Where the codes of a block's neighbours are.
enum LinkCodes<'a> {
    /// All of the segment's, by position.
    InRam(&'a [u8]),
    /// In the block, which has room for most of them.
    Beside(NeighbourCodes<'a>),
    /// In the file, as when a build measures an index whose codes exceed its own memory.
    NotLoaded,
}

impl LinkCodes<'_> {
    fn codes(&self) -> &[u8] {
        match self {
            Self::InRam(codes) => codes,
            Self::Beside(beside) => beside.codes,
            Self::NotLoaded => &[],
        }
    }

    fn slot_of(&self, link: Position) -> Option<u32> {
        match self {
            Self::InRam(_) => Some(link.0),
            Self::Beside(beside) => beside.slot_of(link),
            Self::NotLoaded => None,
        }
    }
}

#[derive(Clone, Copy)]
struct Sighting {
    /// See [`Segment::key_of`].
    link: u32,
    is_noted: bool,
}

#[derive(Default)]
pub(super) struct LinkFollower {
    /// The candidates of the block in hand.
    nodes: Vec<CandidateId>,
    /// Its links that are about to be judged by their codes, and those that turned out promising.
    sighted: Vec<CodeAt>,
    promising: Vec<Scanned>,
    /// Sighted links whose codes are not loaded, until the round has ended.
    unjudged: Vec<Position>,
    /// Links sighted lately, by their low bits. It catches most repeats.
    recent: Vec<Sighting>,
}

impl LinkFollower {
    pub fn reset(&mut self) {
        self.unjudged.clear();
        self.recent.clear();
        self.recent.resize(RECENT_LINKS, Sighting { link: u32::MAX, is_noted: false });
    }

    /// Every node of the block gets its exact distance, wanted or not, since the read is paid for.
    pub fn absorb(&mut self, chart: &mut Chart, scope: &Scope<'_>, follow: Follow, block: ReadBlock<'_>) -> Result<()> {
        self.nodes.clear();
        for (position, record) in block.records() {
            self.nodes.push(chart.learn_record(scope, block.segment, position, record)?);
        }
        match follow {
            Follow::OnRequest => Ok(()),
            Follow::Promising => self.follow_promising(chart, scope, block),
            Follow::All => {
                for &id in &self.nodes {
                    chart.start_following(id);
                }
                meet_links(chart, scope, block, &block.link_codes()?)
            }
        }
    }

    /// Makes candidates of only those links that could be read. Most could not, and with many queries in
    /// flight, keeping them all would cost more in cache misses than the reads do.
    fn follow_promising(&mut self, chart: &mut Chart, scope: &Scope<'_>, block: ReadBlock<'_>) -> Result<()> {
        let codes = block.link_codes()?;
        self.sighted.clear();
        match &codes {
            LinkCodes::InRam(_) | LinkCodes::NotLoaded => {
                for (index, (position, record)) in block.records().enumerate() {
                    if let Some(needed) = chart.agenda.sightings_needed(&chart.candidates[self.nodes[index]]) {
                        self.sight(
                            block.links(position, record)?,
                            needed,
                            block.segment,
                            &chart.swept[block.segment.id],
                        );
                    }
                }
            }
            LinkCodes::Beside(beside) if chart.agenda.contenders.bound().is_finite() => {
                block.segment.graph.check_links(block.first_position(), beside.positions())?;
                let coded = beside.positions().zip(0..).map(|(position, slot)| CodeAt { position, slot });
                let is_news = |code: &CodeAt| {
                    let key = block.segment.key_of(code.position);
                    std::mem::replace(&mut self.recent[key as usize % RECENT_LINKS].link, key) != key
                };
                self.sighted.extend(coded.filter(is_news));
            }
            // A link without a code is last in line, so it is worth noting only while there is room.
            LinkCodes::Beside(_) => return meet_links(chart, scope, block, &codes),
        }
        if let LinkCodes::NotLoaded = codes {
            self.unjudged.extend(self.sighted.drain(..).map(|link| link.position));
        }
        self.meet_promising(chart, scope, block.segment, codes.codes())
    }

    /// Reads and judges the codes that were not loaded. Only an index of one segment has such.
    pub async fn catch_up(&mut self, port: &mut Port<'_>, chart: &mut Chart, scope: &Scope<'_>) -> Result<()> {
        if self.unjudged.is_empty() {
            return Ok(());
        }
        let segment = scope.segments.first();
        let mut codes = Vec::new();
        self.sighted.clear();
        port.gather(segment.file(), &segment.layout().codes, &self.unjudged, |index, code| {
            self.sighted.push(CodeAt { position: self.unjudged[index], slot: self.sighted.len() as u32 });
            codes.extend_from_slice(code);
            Ok(())
        })
        .await?;
        self.unjudged.clear();
        self.meet_promising(chart, scope, segment, &codes)
    }

    /// Notes the links that were not swept, once they have been sighted as often as `needed`. A row that only one
    /// node links to is seldom near. Which links those are is a toss-up, so it does not branch on it.
    fn sight(&mut self, links: impl ExactSizeIterator<Item = Position>, needed: u32, segment: &Segment, swept: &Swept) {
        let recent = &mut self.recent[..RECENT_LINKS];
        let mut count = self.sighted.len();
        self.sighted.resize(count + links.len(), CodeAt::default());
        for link in links {
            let key = segment.key_of(link);
            let last = &mut recent[key as usize % RECENT_LINKS];
            let is_repeat = last.link == key;
            let was_noted = is_repeat & last.is_noted;
            let is_noted = is_repeat | (needed == 1);
            *last = Sighting { link: key, is_noted };
            self.sighted[count] = CodeAt::in_ram(link);
            count += usize::from(is_noted & !was_noted & !swept.covers(link));
        }
        self.sighted.truncate(count);
    }

    fn meet_promising(&mut self, chart: &mut Chart, scope: &Scope<'_>, segment: &Segment, codes: &[u8]) -> Result<()> {
        let bounds = chart.agenda.promising();
        let sighted = self.sighted.iter().copied();
        self.promising.clear();
        chart.estimators[segment.id].scan(scope.simd, &segment.graph, codes, sighted, |code, row, estimate| {
            if bounds.admit(estimate) {
                self.promising.push(Scanned { code, row, estimate });
            }
        });
        for &link in &self.promising {
            if chart.agenda.promising().admit(link.estimate)
                && let Some(id) = chart.meet_scanned(scope, segment, codes, link)?
                && chart.candidates[id].is_known_to_pass()
            {
                chart.agenda.contenders.offer(Near::new(link.estimate.value, id));
            }
        }
        Ok(())
    }
}

/// Makes a candidate of every link of a block.
fn meet_links(chart: &mut Chart, scope: &Scope<'_>, block: ReadBlock<'_>, codes: &LinkCodes<'_>) -> Result<()> {
    for (position, record) in block.records() {
        for link in block.links(position, record)? {
            chart.meet(block.segment, link, |link| codes.slot_of(link));
        }
    }
    // A block may list more neighbours than its nodes have room to link to.
    if let LinkCodes::Beside(beside) = codes {
        block.segment.graph.check_links(block.first_position(), beside.positions())?;
        beside.positions().zip(0..).for_each(|(link, slot)| chart.meet(block.segment, link, |_| Some(slot)));
    }
    chart.estimate_awaiting(scope, block.segment, codes.codes())
}
