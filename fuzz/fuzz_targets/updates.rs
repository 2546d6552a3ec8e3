//! Edits the manifest, the log and a partial model, mostly with checksums made valid again, and then reads and writes.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use bimetric::{Batch, Index, Io, Query, Resources, SearchOptions, WriteOptions, Writer};
use bimetric_fuzz::{SECTOR, reseal};

const MARK_BYTES: usize = 16;

type Files = Vec<(String, Vec<u8>)>;

static FIXTURES: LazyLock<[Files; 2]> = LazyLock::new(|| {
    ["updated", "models"].map(|name| {
        let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/v2").join(name);
        let entries = directory.read_dir().unwrap().map(Result::unwrap);
        entries.map(|entry| (entry.file_name().into_string().unwrap(), std::fs::read(entry.path()).unwrap())).collect()
    })
});

/// Makes the chain of checksums right, as far as the records' lengths lead.
fn reseal_log(log: &mut [u8]) {
    let tag = u64::from_le_bytes(log[8..16].try_into().unwrap());
    let (mut at, mut checksum) = (MARK_BYTES, 0);
    while let Some(&len) = log.get(at..).and_then(<[u8]>::first_chunk) {
        let Some(body) = log.get(at + 8..).and_then(|rest| rest.get(..u32::from_le_bytes(len) as usize)) else {
            return;
        };
        let mut hasher = crc32fast::Hasher::new_with_initial(checksum);
        hasher.update(&[&(tag ^ at as u64).to_le_bytes()[..], &len, body].concat());
        checksum = hasher.finalize();
        let next = at + 8 + body.len() + MARK_BYTES;
        log[at + 4..][..4].copy_from_slice(&checksum.to_le_bytes());
        at = next;
    }
}

/// Makes the checksum of the key at `offset` of the first chunk right.
fn reseal_key(file: &mut [u8], offset: usize) {
    let slot = (offset - SECTOR) / 16;
    let key = SECTOR + 16 * slot;
    let covered = [&file[key..key + 12], &file[24..32], &(slot as u64).to_le_bytes()].concat();
    file[key + 12..][..4].copy_from_slice(&crc32fast::hash(&covered).to_le_bytes());
}

fn edit(name: &str, file: &mut [u8], [target, place, value]: [u8; 3], reseals: bool) {
    let is_log = name.ends_with(".log");
    let in_sector = usize::from(target & 1) << 8 | usize::from(place);
    let offset = if is_log { in_sector % file.len() } else { usize::from(target >> 1 & 1) * SECTOR + in_sector };
    file[offset] = value;
    match name {
        _ if !reseals => {}
        _ if is_log => reseal_log(file),
        "some.partial" if offset >= SECTOR => reseal_key(file, offset),
        _ => reseal(file, offset / SECTOR),
    }
}

fn read(directory: &Path, model: &str) -> bimetric::Result<()> {
    let index = Index::open_with(directory, Io::Pread)?.with_model(model)?;
    let mut options = SearchOptions::default();
    (options.budget, options.with_ids, options.with_texts) = (40, true, index.info().iter().all(|it| it.has_texts));
    let (proxy, expensive) = (vec![0.5; index.dim()], vec![0.25; index.model().map_or(0, |model| model.dim)]);
    for query in [Query::new(&proxy), Query::new(&proxy).expensive(&expensive)] {
        let Ok(answer) = index.search(query, &options) else { continue };
        let rows: Vec<u32> = answer.hits.iter().map(|hit| hit.row).collect();
        assert!(rows.iter().all(|&row| row < index.rows()));
        let _ = (index.vectors(&rows), index.expensive_vectors(&rows), index.find(&["n7", "n550"]));
    }
    index.refreshed().map(drop)
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [flags, edits @ ..] = data else { return };
    let is_updated = flags & 3 != 0;
    let mut files = FIXTURES[usize::from(!is_updated)].clone();
    for &change in edits.as_chunks().0 {
        let ending = if !is_updated { ".partial" } else { ["graph.bim", ".log"][usize::from(change[0] >> 7)] };
        let (name, file) = files.iter_mut().find(|(name, _)| name.ends_with(ending)).unwrap();
        edit(name, file, change, flags & 0x1c != 0);
    }
    let directory = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, bytes)| std::fs::write(directory.path().join(name), bytes).unwrap());
    let _ = (bimetric::Info::read(&directory), read(directory.path(), if is_updated { "large" } else { "some" }));
    let mut resources = Resources::default();
    resources.threads = Some(1);
    if flags >> 5 == 6 {
        let _ = bimetric::verify(&directory, &resources);
    } else if flags >> 5 == 7 {
        let mut options = WriteOptions::default();
        options.compacts = false;
        let writer = Writer::open(&directory, &options, &resources);
        let _ = writer.and_then(|mut writer| writer.commit(Batch::new().delete_rows([5, 555])));
    }
});
