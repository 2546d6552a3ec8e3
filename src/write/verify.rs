//! Checking every byte of an index, in constant memory.

use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;
use zerocopy::{FromBytes, IntoBytes};

use crate::base::error::Result;
use crate::format::graph::{GraphKind, GraphLayout};
use crate::format::ids::{IdPlace, lookup_entries};
use crate::format::sector::{PAYLOAD, SECTOR, Table};
use crate::format::{model_path, u32_at};
use crate::index::driver::run_on;
use crate::index::models::{model_names, read_graph_layout};
use crate::job::progress::Meter;
use crate::job::resources::{BASE_MEMORY, Resources};
use crate::segment::model::read_model_header;
use crate::storage::port::{FileRef, Port};
use crate::storage::source::{Io, Source};
use crate::vector::codes::Trailer;
use crate::vector::element::Element;
use crate::vector::kernels::Simd;

/// What [`verify`] checked.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Verified {
    /// The graph file and the models' files.
    pub files: usize,
    /// Their sectors.
    pub sectors: u64,
}

/// Checks every checksum of every file of an index, and the invariants of its graph.
pub fn verify(directory: impl AsRef<Path>, resources: &Resources) -> Result<Verified> {
    let directory = directory.as_ref();
    resources.fit(|memory| memory.checked_sub(BASE_MEMORY))?;
    let (layout, seal, graph) = read_graph_layout(directory)?;
    let open = |name: &String| Source::open(model_path(directory, name)?, Io::Auto);
    let models = model_names(directory)?.iter().map(open).collect::<Result<Vec<_>>>()?;
    let sectors = models.iter().chain([&graph]).map(|source| source.len / SECTOR as u64).sum();
    let meter = resources.meter("verifying");

    run_on(&graph, async |port| {
        Checker { port, file: FileRef::only(&seal), meter: &meter, sectors }.graph(&layout).await
    })?;
    for source in &models {
        run_on(source, async |mut port| {
            let model = read_model_header(&mut port, &source.name, source.len).await?;
            model.check_made_for(&layout)?;
            let mut checker = Checker { port, file: FileRef::only(&model.seal), meter: &meter, sectors };
            let zeros = vec![0.0; model.dim];
            checker.records(&model.vectors, |_, vector| check_vector(&zeros, model.element, vector)).await?;
            checker.checksums(model.vectors.end(), model.sectors).await
        })?;
    }
    Ok(Verified { files: 1 + models.len(), sectors })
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
    fn insert(&mut self, row: u32, position: u32) {
        self.0 = self.0.wrapping_add(xxh3_64([row, position].as_bytes()));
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
        let (code_row, mut next_free) = (|code: &[u8]| Trailer::of(code).row.get(), 0);
        self.checksums(1, layout.entries.first_sector).await?;
        self.records(&layout.entries, |_, entry| {
            require((next_free..layout.rows).contains(&code_row(entry)), "an entry is out of order")?;
            next_free = code_row(entry) + 1;
            Ok(())
        })
        .await?;

        let (mut by_codes, mut by_table) = (PairSet::default(), PairSet::default());
        self.records(&layout.codes, |position, code| {
            by_codes.insert(code_row(code), position);
            Ok(())
        })
        .await?;
        let by_nodes = self.nodes(layout).await?;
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
        self.ids(layout).await?;
        self.checksums(layout.id_text.first_sector, layout.header.preamble.sectors.get()).await
    }

    async fn nodes(&mut self, layout: &GraphLayout) -> Result<PairSet> {
        let (table, rows, zeros) = (&layout.nodes, layout.rows, vec![0.0; layout.dim]);
        let (mut pairs, mut total, mut links) = (PairSet::default(), 0, Vec::new());
        self.blocks(table, |block, payload| {
            for (position, record) in table.records_of(block, payload) {
                let node = layout.shape.node(record).ok_or("a node has more links than slots")?;
                check_vector(&zeros, layout.element, node.vector)?;
                pairs.insert(node.row.0, position as u32);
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

    async fn ids(&mut self, layout: &GraphLayout) -> Result<()> {
        let (mut by_places, mut by_lookup) = (PairSet::default(), PairSet::default());
        self.records(&layout.id_places, |row, place| {
            by_places.insert(row, 0);
            let fits = |place: IdPlace| {
                let end = usize::from(place.offset.get()) + usize::from(place.len.get());
                u64::from(place.sector.get()) < layout.id_text.records && end <= PAYLOAD
            };
            require(IdPlace::read_from_bytes(place).is_ok_and(fits), "an id points at no text")
        })
        .await?;
        self.records(&layout.id_lookup, |_, payload| {
            lookup_entries(payload)
                .ok_or("a sector has more ids than slots")?
                .for_each(|(_, row)| by_lookup.insert(row, 0));
            Ok(())
        })
        .await?;
        require(by_places == by_lookup, "some row cannot be found by its id")
            .map_err(|cause| self.file.seal.corrupt(layout.id_lookup.first_sector, cause))
    }
}
