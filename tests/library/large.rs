//! Rows past 2^31 and offsets past 2^40, on an index that exists only as a formula.
//!
//! Position `p` holds row `ROWS - 1 - p`, whose one value is `p mod 1000`. Its links lead to the next few positions.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bimetric::{Filter, Index, Method, Query, Read, RoaringBitmap, Source, Storage};

use crate::support::*;

const ROWS: u64 = u32::MAX as u64;
const ENTRY: u64 = 4_200_000_000;
/// One node fills a sector, so that the file has 17 TB.
const LINK_SLOTS: u32 = 600;
const MODEL_DIM: usize = 1000;
const CODES: u64 = 3;
const NODES: u64 = CODES + ROWS.div_ceil(255);
const POSITIONS: u64 = NODES + ROWS;
const END: u64 = POSITIONS + ROWS.div_ceil(1023);

fn words(values: impl IntoIterator<Item = u64>) -> Vec<u8> {
    values.into_iter().flat_map(|value| (value as u32).to_le_bytes()).collect()
}

fn preamble(magic: &[u8], features: u64, sectors: u64) -> Vec<u8> {
    [magic, &words([1, features, 0, 0, 77, 0, sectors, sectors >> 32, ROWS, 0])].concat()
}

fn code_naming(row: u64, value: u64) -> Vec<u8> {
    [&[0; 6], &words([row, ((value * value) as f32).to_bits().into()])[..], &[0, 0]].concat()
}

fn code(position: u64) -> Vec<u8> {
    code_naming((ROWS - 1).saturating_sub(position), position % 1000)
}

fn graph_sector(sector: u64) -> Vec<u8> {
    match sector {
        0 => [preamble(b"BIMGRAPH", 2, END), words([1, 0, LINK_SLOTS.into(), ENTRY, 16, 1, 3, 1])].concat(),
        1 => Vec::new(),
        2 => code_naming(ENTRY - 500, 0),
        CODES..NODES => (0..255).flat_map(|slot| code((sector - CODES) * 255 + slot)).collect(),
        NODES..POSITIONS => {
            let position = sector - NODES;
            let mut links = [1, 2, 3].map(|step| (position + step) % ROWS);
            links.sort_unstable();
            let mut block =
                words([ROWS - 1 - position, 3, ((position % 1000) as f32).to_bits().into()].into_iter().chain(links));
            block.resize(12 + 4 * LINK_SLOTS as usize, 0);
            [block, words([3]), words(links), links.map(code).concat()].concat()
        }
        _ => words((0..1023).map(|slot| (ROWS - 1).saturating_sub((sector - POSITIONS) * 1023 + slot))),
    }
}

fn model_sector(sector: u64) -> Vec<u8> {
    match sector {
        0 => [preamble(b"BIMMODEL", 0, 1 + ROWS), words([MODEL_DIM as u64, 0, 77, 0])].concat(),
        _ => (((sector - 1) % 1000) as f32).to_le_bytes().to_vec(),
    }
}

struct Formula(fn(u64) -> Vec<u8>, Arc<AtomicU64>);

impl Storage for Formula {
    fn read(&self, batch: &mut [Read]) {
        for read in batch {
            self.1.fetch_max(read.offset(), Ordering::Relaxed);
            let (sector, mut bytes) = (read.offset() / 4096, self.0(read.offset() / 4096));
            bytes.resize(4092, 0);
            bytes.extend(
                crc32fast::hash(&[&bytes[..], &77u64.to_le_bytes(), &sector.to_le_bytes()].concat()).to_le_bytes(),
            );
            read.buffer()[..4096].copy_from_slice(&bytes);
            read.complete(Ok(4096));
        }
    }
}

#[test]
fn four_billion_rows_in_seventeen_terabytes() {
    let farthest = Arc::new(AtomicU64::new(0));
    let index = Index::from_source(Source::new("graph", END * 4096, Formula(graph_sector, farthest.clone()))).unwrap();
    let index = index
        .with_model_source(Source::new("model", (1 + ROWS) * 4096, Formula(model_sector, farthest.clone())))
        .unwrap();
    let found = |query, asked| {
        index
            .search(query, &asked)
            .unwrap()
            .hits
            .iter()
            .map(|hit| (u64::from(hit.row), hit.distance))
            .collect::<Vec<_>>()
    };
    let (entry_row, zeros) = (ROWS - 1 - ENTRY, [0.0; MODEL_DIM]);
    let nearest = [(entry_row, 0.0), (entry_row - 1, 1.0), (entry_row - 2, 4.0)];
    assert_eq!(found(Query::new(&[0.0]), options(|o| (o.k, o.read_limit) = (3, Some(50)))), nearest);

    let allowed = RoaringBitmap::from([5, 1 << 31, u32::MAX - 1]);
    let far_apart = [(ROWS - 1, 0.0), (5, 289.0 * 289.0), (1 << 31, 646.0 * 646.0)];
    assert_eq!(found(Query::new(&[0.0]).filter(Filter::Allow(&allowed)), options(|_| ())), far_apart);
    for method in [Method::Guided, Method::Bimetric, Method::Rerank] {
        let query = Query::new(&[0.0]).expensive(&zeros);
        assert_eq!(found(query, options(|o| (o.k, o.method, o.read_limit) = (3, Some(method), Some(900)))), nearest);
        assert_eq!(found(query.filter(Filter::Allow(&allowed)), options(|o| o.method = Some(method))), far_apart);
    }
    assert_eq!(index.vectors(&[3_000_000_000]).unwrap(), [[294.0]]);
    assert!(farthest.load(Ordering::Relaxed) > 1 << 43);
    assert_mentions(Index::join(&[index.clone(), index]).unwrap_err(), &["past 4294967295"]);
}

#[test]
fn a_real_file_is_read_past_one_tebibyte() {
    use std::io::{Seek, SeekFrom, Write};
    let base = Set::gaussian(500, 4, 1);
    let (directory, _) = build(&base, &settings(|_| ()));
    let (graph, offset) = (std::fs::read(directory.path().join(bimetric::GRAPH_FILE)).unwrap(), (1 << 40) + 4096);
    let mut sparse = std::fs::File::create(directory.path().join("sparse")).unwrap();
    sparse.seek(SeekFrom::Start(offset)).and_then(|_| sparse.write_all(&graph)).unwrap();
    for io in [bimetric::Io::Auto, bimetric::Io::Pread, bimetric::Io::Mmap] {
        let source =
            Source::open(directory.path().join("sparse"), io).unwrap().slice(offset, graph.len() as u64).unwrap();
        assert_eq!(
            base.plain_recall(
                &Index::from_source(source).unwrap(),
                bimetric::Metric::L2,
                &base.slice(0..5),
                &options(|_| ())
            ),
            1.0
        );
    }
}

#[test]
fn a_billion_rows_are_sized_without_overflow_and_refused_for_lack_of_disk() {
    struct Unread;
    impl bimetric::VectorSource for Unread {
        fn name(&self) -> &str {
            "unread"
        }
        fn shape(&self) -> bimetric::Shape {
            bimetric::Shape::new(ROWS, 4096, bimetric::Element::F32)
        }
        fn read(&mut self, _: u64, _: &mut [u8]) -> bimetric::Result<()> {
            panic!("the work began")
        }
    }
    let estimate = bimetric::estimate(&Unread, true, &Default::default(), &mebibytes(64 << 10)).unwrap();
    assert!(estimate.index_bytes > ROWS * 4 * 4096 && estimate.shards > 1000);
    let refused = bimetric::build(scratch(), &mut Unread, None, &Default::default(), &mebibytes(64 << 10));
    assert!(matches!(refused, Err(bimetric::Error::Space { .. })));
}
