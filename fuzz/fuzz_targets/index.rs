//! Edits the fixture indexes, mostly with checksums made valid again, and then uses every kind of read.

#![no_main]

use std::sync::LazyLock;

use bimetric::{Filter, Index, Method, Query, Read, RoaringBitmap, SearchOptions, Source, Storage};
use bimetric_fuzz::{DIRECTORY, SECTOR, reseal};

const NAMES: [&str; 2] = ["graph.bim", "default.model"];

static FIXTURES: LazyLock<Vec<[Vec<u8>; 2]>> = LazyLock::new(|| {
    let read = |index: &str, file: &str| {
        std::fs::read(format!("{}/../tests/fixtures/{index}/{file}", env!("CARGO_MANIFEST_DIR")))
    };
    let version_1 = ["v1/codes-in-ram", "v1/codes-on-disk", "v1/cover-tree", "v1/pca"];
    let version_2 = ["v2/texts", "v2/codes-on-disk", "v2/cover-tree", "v2/pca"];
    version_1.into_iter().chain(version_2).map(|index| NAMES.map(|file| read(index, file).unwrap())).collect()
});

struct Bytes(Vec<u8>);

impl Storage for Bytes {
    fn read(&self, batch: &mut [Read]) {
        for read in batch {
            let outcome =
                std::io::Read::read(&mut self.0.get(read.offset() as usize..).unwrap_or_default(), read.buffer());
            read.complete(outcome);
        }
    }
}

fn search(files: [Vec<u8>; 2], choice: u8) -> bimetric::Result<()> {
    let [graph, model] = files.map(|bytes| Source::new("fuzzed", bytes.len() as u64, Bytes(bytes)));
    let index = Index::from_source(graph)?.with_model_source(model)?;
    let methods = [Method::Guided, Method::Bimetric, Method::Rerank, Method::Single, Method::Greedy, Method::CoverTree];
    let mut options = SearchOptions::default();
    (options.method, options.budget, options.list) =
        (methods.get(usize::from(choice & 7)).copied(), 140, (choice & 128 != 0).then_some(12));
    options.radius = (choice & 8 != 0).then_some(3.0);
    let (proxy, expensive) = (vec![0.5; index.dim()], vec![0.25; index.model().map_or(0, |model| model.dim)]);
    let query = if choice & 7 == 7 { Query::new(&proxy) } else { Query::new(&proxy).expensive(&expensive) };
    let rows = RoaringBitmap::from_iter((0..300).step_by(if choice & 16 == 0 { 2 } else { 50 }));
    let query =
        [query, query.filter(Filter::Allow(&rows)), query.filter(Filter::Deny(&rows))][usize::from(choice >> 5) % 3];
    let answer = index.search(query, &options)?;
    assert!(answer.stats.expensive_calls <= options.budget && answer.hits.iter().all(|hit| hit.row < index.rows()));
    let found: Vec<u32> = answer.hits.iter().map(|hit| hit.row).collect();
    let _ =
        (index.ids(&found), index.vectors(&found), index.expensive_vectors(&found), index.find(&["d7"]), index.info());
    index.texts(&found).map(drop)
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [flags, choice, edits @ ..] = data else { return };
    let mut files = FIXTURES[usize::from(flags & 7)].clone();
    for &[target, low, high, a, b, c, d] in edits.as_chunks().0 {
        let file = &mut files[usize::from(target >> 7)];
        let sector = usize::from(target & 127) % (file.len() / SECTOR);
        let offset = usize::from(u16::from_le_bytes([low, high])) * 4 % if sector == 0 { 560 } else { SECTOR };
        file[sector * SECTOR + offset..][..4].copy_from_slice(&[a, b, c, d]);
        if flags & 0x18 != 0 {
            reseal(file, sector);
        }
    }
    if flags >> 5 == 7 {
        NAMES.iter().zip(&files).for_each(|(name, bytes)| std::fs::write(DIRECTORY.path().join(name), bytes).unwrap());
        let _ = bimetric::verify(DIRECTORY.path(), &Default::default());
    }
    let _ = search(files, *choice);
});
