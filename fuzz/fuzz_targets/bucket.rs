//! Edits a bucket's catalog, mostly with its checksums made valid again, and then reads, refreshes and publishes.

#![no_main]

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use bimetric::object_store::{ObjectStoreExt, memory::InMemory};
use bimetric::{Index, Location, Query, Resources, SearchOptions};
use bimetric_fuzz::{SECTOR, reseal};
use futures_executor::block_on;

const CATALOG: &str = "catalog.bim";
const MAGICS: [&[u8]; 2] = [b"BIMGRAPH", b"BIMMODEL"];

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures").join(name)
}

static OBJECTS: LazyLock<InMemory> = LazyLock::new(|| {
    let store = InMemory::new();
    for entry in fixture("bucket-1/objects").read_dir().unwrap().map(Result::unwrap) {
        put(&store, &format!("objects/{}", entry.file_name().display()), std::fs::read(entry.path()).unwrap());
    }
    store
});
static ORIGINAL: LazyLock<Vec<u8>> = LazyLock::new(|| std::fs::read(fixture("bucket-1").join(CATALOG)).unwrap());
/// Where the catalog holds a file's first sector.
static FRONTS: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let starts_one = |&at: &usize| MAGICS.iter().any(|magic| ORIGINAL[at..].starts_with(magic));
    (0..ORIGINAL.len() - SECTOR).filter(starts_one).collect()
});

fn put(store: &InMemory, path: &str, bytes: Vec<u8>) {
    block_on(store.put(&format!("index/{path}").into(), bytes.into())).unwrap();
}

/// The fields lie around the starts of sectors, and at the catalog's end.
fn edit(catalog: &mut [u8], [target, place, value]: [u8; 3]) {
    let Some(&front) = FRONTS.get(usize::from(target >> 1) % (FRONTS.len() + 1)) else {
        return catalog[ORIGINAL.len() - 1 - usize::from(place)] = value;
    };
    if target & 1 == 0 {
        catalog[front.saturating_sub(1 + usize::from(place & 127))] = value;
    } else {
        catalog[front + usize::from(place)] = value;
        reseal(&mut catalog[front..], 0);
    }
}

fn read(location: &Location) -> bimetric::Result<()> {
    let index = Index::open(location)?.with_model("large")?;
    let mut options = SearchOptions::default();
    (options.budget, options.with_ids, options.with_texts) = (40, true, true);
    let answer = index.search(Query::new(&[0.5; 2]).expensive(&[0.25; 3]), &options)?;
    assert!(answer.hits.iter().all(|hit| hit.row < index.rows()));
    index.refreshed().map(drop)
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [flags, edits @ ..] = data else { return };
    let mut catalog = ORIGINAL.clone();
    edits.as_chunks().0.iter().for_each(|&change| edit(&mut catalog, change));
    let (body, checksum) = catalog.split_last_chunk_mut().unwrap();
    *checksum = crc32fast::hash(body).to_le_bytes();
    let store = OBJECTS.fork();
    put(&store, CATALOG, catalog);

    let location = Location::in_store(Arc::new(store), "index", &Default::default()).unwrap();
    let mut resources = Resources::default();
    resources.threads = Some(1);
    let _ = match flags >> 5 {
        0 => bimetric::verify(&location, &resources).map(drop),
        1 => bimetric::copy(&location, tempfile::tempdir().unwrap(), &resources).map(drop),
        2 => bimetric::copy(fixture("v2/texts"), &location, &resources).map(drop),
        _ => read(&location),
    };
});
