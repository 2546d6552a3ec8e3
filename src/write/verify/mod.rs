//! Checking every byte of an index, in the memory of its entry region.

mod codebook;
mod ids;
mod texts;
mod unique_ids;

use std::path::Path;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;
use zerocopy::IntoBytes;

use crate::base::error::Result;
use crate::format::graph::{GraphKind, GraphLayout};
use crate::format::lineage::Lineage;
use crate::format::sector::{PAYLOAD, SECTOR, Table};
use crate::format::u32_at;
use crate::index::driver::run_on;
use crate::index::head::Head;
use crate::index::location::Locate;
use crate::index::models::{all_models, read_layout};
use crate::index::partial;
use crate::index::snapshot::{SegmentFiles, Snapshot};
use crate::job::progress::Meter;
use crate::job::resources::{BASE_MEMORY, Resources};
use crate::segment::graph::Graph;
use crate::segment::model::Model;
use crate::segment::numbering::Numbering;
use crate::storage::port::{FileRef, Port};
use crate::storage::source::Io;
use crate::vector::codes::Trailer;
use crate::vector::element::Element;
use crate::vector::kernels::Simd;
use ids::CarriedIds;

/// What [`verify`] checked.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Verified {
    /// The graph files and the models' files, and the manifest and the log of an updated index.
    pub files: usize,
    /// Their sectors.
    pub sectors: u64,
}

/// Checks every checksum of every file of an index, and the invariants of its graphs.
///
/// Of an index in a bucket it checks what the store holds, unless the location has a cache.
pub fn verify(location: impl Locate, resources: &Resources) -> Result<Verified> {
    let open = |directory: &Path, head: &Head| {
        Ok((open_all(directory, head)?, partial::open_beside(directory, head, Lineage::NONE)?))
    };
    let (Opened { segments, updated, mut verified }, partial) =
        location.locate().resolved()?.settled(Io::Auto, open)?;
    let meter = resources.meter("verifying");
    let sources = || segments.iter().flat_map(SegmentFiles::sources);
    verified.files += sources().count();
    verified.sectors += sources().map(|source| source.len / SECTOR as u64).sum::<u64>();
    for segment in &segments {
        resources.fit(|memory| memory.checked_sub(BASE_MEMORY + segment.layout.region_bytes()))?;
        check_segment(segment, &meter, verified.sectors)?;
    }
    if let Some((name, snapshot)) = &updated {
        unique_ids::check(name, snapshot, unique_ids::SECTORS_AT_ONCE, &meter)?;
    }
    for store in partial {
        verified.sectors += store.verify(&meter)?;
        verified.files += 1;
    }
    Ok(verified)
}

struct Opened {
    segments: Vec<SegmentFiles>,
    /// The manifest's name, and what it lists.
    updated: Option<(Arc<str>, Snapshot)>,
    /// What opening has checked already: a manifest and its log.
    verified: Verified,
}

fn open_all(directory: &Path, head: &Head) -> Result<Opened> {
    if head.is_manifest {
        let snapshot = Snapshot::open(directory, head, Io::Auto)?;
        let sectors = (head.source.len + snapshot.log.place.end).div_ceil(SECTOR as u64);
        return Ok(Opened {
            segments: snapshot.segments.clone(),
            updated: Some((head.source.name.clone(), snapshot)),
            verified: Verified { files: 2, sectors },
        });
    }
    let (layout, seal, source) = read_layout(head.source.clone())?;
    let models = all_models(directory, head, &layout, Io::Auto)?.into_iter().collect::<Result<_>>()?;
    head.check_current(directory)?;
    let only = SegmentFiles { numbering: Numbering::of_range(0..layout.rows), layout, seal, source, models };
    Ok(Opened { segments: vec![only], updated: None, verified: Verified { files: 0, sectors: 0 } })
}

fn check_segment(segment: &SegmentFiles, meter: &Meter, sectors: u64) -> Result<()> {
    let SegmentFiles { layout, seal, source, models, .. } = segment;
    run_on(source, async |mut port| {
        let graph = Graph::load_without_codes(&mut port, &source.name, source.len).await?;
        let mut checker = Checker { port, file: FileRef::only(seal), meter, sectors };
        checker.graph(layout).await?;
        checker.codebook(&graph).await
    })?;
    for (whole @ Model { layout: model, .. }, source) in models {
        model.check_made_for(layout)?;
        run_on(source, async |mut port| whole.clone().with_map(&mut port).await)?;
        run_on(source, async |port| {
            let mut checker = Checker { port, file: FileRef::only(&model.seal), meter, sectors };
            let zeros = vec![0.0; model.dim];
            checker.records(&model.vectors, |_, vector| check_vector(&zeros, model.element, vector)).await?;
            checker.checksums(model.vectors.end(), model.sectors).await
        })?;
    }
    Ok(())
}

type Verdict = std::result::Result<(), &'static str>;

fn require(holds: bool, otherwise: &'static str) -> Verdict {
    if holds { Ok(()) } else { Err(otherwise) }
}

fn check_vector(zeros: &[f32], element: Element, vector: &[u8]) -> Verdict {
    require(
        Simd::best().dot_and_norm(zeros, element, vector).1.is_finite(),
        "a vector holds a value that is not finite",
    )
}

/// A hash of a set of pairs, whatever their order.
#[derive(Default, PartialEq)]
struct PairSet(u64);

impl PairSet {
    fn insert(&mut self, row: u32, value: impl Into<u64>) {
        self.0 = self.0.wrapping_add(xxh3_64([row.into(), value.into()].as_bytes()));
    }
}

struct Checker<'a> {
    port: Port<'a>,
    file: FileRef<'a>,
    meter: &'a Meter,
    sectors: u64,
}

impl Checker<'_> {
    async fn blocks(&mut self, table: &Table, mut check: impl FnMut(u64, &[u8]) -> Verdict) -> Result<()> {
        let (whole, seal) = (0..table.blocks(), self.file.seal);
        let each = |block, payload: &[u8]| {
            check(block, payload).map_err(|cause| seal.corrupt(table.block_sector(block), cause))?;
            self.meter.advance(table.block_sectors, self.sectors)
        };
        self.port.blocks(self.file, table, std::slice::from_ref(&whole), each).await
    }

    async fn records(&mut self, table: &Table, mut check: impl FnMut(u32, &[u8]) -> Verdict) -> Result<()> {
        self.blocks(table, |block, payload| {
            table.records_of(block, payload).try_for_each(|(n, record)| check(n as u32, record))
        })
        .await
    }

    async fn checksums(&mut self, from: u64, to: u64) -> Result<()> {
        self.blocks(&Table::new(from, to - from, PAYLOAD), |_, _| Ok(())).await
    }

    async fn graph(&mut self, layout: &GraphLayout) -> Result<()> {
        let code_row = |code: &[u8]| Trailer::of(code).row.get();
        let (mut by_codes, mut by_table) = (PairSet::default(), PairSet::default());
        self.records(&layout.codes, |position, code| {
            by_codes.insert(code_row(code), position);
            require(Trailer::of(code).norm.get().is_finite(), "a code holds a value that is not finite")
        })
        .await?;
        let mut carried = CarriedIds::default();
        let by_nodes = self.nodes(layout, &mut carried).await?;
        self.records(&layout.positions, |row, position| {
            by_table.insert(row, u32_at(position, 0));
            Ok(())
        })
        .await?;
        for (pairs, table) in [(by_codes, layout.codes), (by_table, layout.positions)] {
            if pairs != by_nodes {
                return Err(self
                    .file
                    .seal
                    .corrupt(table.first_sector, "this section and the nodes disagree on the rows"));
            }
        }
        self.ids(layout, carried).await?;
        self.checksums(layout.id_text.first_sector, layout.id_text.end()).await?;
        self.texts(layout).await?;
        self.checksums(layout.end(), layout.header.preamble.sectors.get()).await
    }

    async fn nodes(&mut self, layout: &GraphLayout, carried: &mut CarriedIds) -> Result<PairSet> {
        let (table, rows, zeros) = (&layout.nodes, layout.rows, vec![0.0; layout.dim]);
        let (mut pairs, mut total, mut links) = (PairSet::default(), 0, Vec::new());
        self.blocks(table, |block, payload| {
            for (position, record) in table.records_of(block, payload) {
                let node = layout.shape.node(record).ok_or("a node has more links than slots")?;
                check_vector(&zeros, layout.element, node.vector)?;
                pairs.insert(node.row.0, position as u32);
                carried.add(&node)?;
                links.clear();
                links.extend(node.words());
                if layout.kind == GraphKind::CoverTree {
                    // Families that follow one another from position 1 give every node but the root one parent.
                    let &[_, first, count] = &links[..] else { return Err("a tree node lacks a word") };
                    require(u64::from(first) == total + 1 && u64::from(first) > position, "a node has no parent")?;
                    total += u64::from(count);
                    continue;
                }
                total += links.len() as u64;
                let next = ((position + 1) % u64::from(rows)) as u32;
                require(rows == 1 || links.contains(&next), "the ring that makes every row reachable is broken")?;
                links.push(position as u32);
                links.sort_unstable();
                require(links.last() < Some(&rows), "a link points past the last node")?;
                require(links.is_sorted_by(|a, b| a < b), "a node links to itself, or twice to another")?;
            }
            if layout.shape.neighbour_codes > 0 {
                let coded = layout.shape.neighbour_codes(table, payload).ok_or("a block has more codes than slots")?;
                require(
                    coded.positions().map(|link| link.0).chain([rows]).is_sorted_by(|a, b| a < b),
                    "codes are out of order",
                )?;
            }
            Ok(())
        })
        .await?;
        let is_whole_tree = layout.kind != GraphKind::CoverTree || total == u64::from(rows.saturating_sub(1));
        if total != layout.header.links.get() || !is_whole_tree {
            return Err(self.file.seal.corrupt(0, "the nodes hold another number of links than the header"));
        }
        Ok(pairs)
    }
}
