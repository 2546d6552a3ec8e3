//! A small storage engine that keeps two segments and a deletion bitmap in one file of its own.

use std::error::Error;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::Path;

use bimetric::{Filter, GRAPH_FILE, InMemory, Index, Io, Query, RoaringBitmap, SearchOptions, Source};

type Outcome<T> = Result<T, Box<dyn Error>>;

/// Each record is a sector that gives its kind and length, then its bytes, padded to whole sectors.
const SECTOR: u64 = 4096;
const SEGMENT: u64 = 1;
const DELETIONS: u64 = 2;

fn append(path: &Path, kind: u64, bytes: &[u8]) -> Outcome<()> {
    let mut file = File::options().create(true).append(true).open(path)?;
    for part in [&[kind.to_le_bytes(), (bytes.len() as u64).to_le_bytes()].concat(), bytes] {
        file.write_all(part)?;
        file.write_all(&vec![0; part.len().next_multiple_of(SECTOR as usize) - part.len()])?;
    }
    Ok(file.sync_all()?)
}

/// New rows become a segment of their own.
fn insert(path: &Path, points: &[f32]) -> Outcome<()> {
    let staging = tempfile::tempdir()?;
    bimetric::build(&staging, &mut InMemory::new(points, 2)?, None, &Default::default(), &Default::default())?;
    append(path, SEGMENT, &fs::read(staging.path().join(GRAPH_FILE))?)
}

fn delete(path: &Path, rows: &RoaringBitmap) -> Outcome<()> {
    let mut bytes = Vec::new();
    rows.serialize_into(&mut bytes)?;
    append(path, DELETIONS, &bytes)
}

fn open(path: &Path) -> Outcome<(Index, RoaringBitmap)> {
    let (mut file, source) = (File::open(path)?, Source::open(path, Io::Auto)?);
    let (mut segments, mut deleted, mut offset) = (Vec::new(), RoaringBitmap::new(), 0);
    while offset < file.metadata()?.len() {
        let mut head = [[0; 8]; 2];
        file.seek(SeekFrom::Start(offset))?;
        file.read_exact(head.as_flattened_mut())?;
        let [kind, len] = head.map(u64::from_le_bytes);
        if kind == SEGMENT {
            segments.push(Index::from_source(source.slice(offset + SECTOR, len)?)?);
        } else {
            file.seek(SeekFrom::Start(offset + SECTOR))?;
            deleted |= RoaringBitmap::deserialize_from(&file)?;
        }
        offset += SECTOR + len.next_multiple_of(SECTOR);
    }
    Ok((Index::join(&segments)?, deleted))
}

fn main() -> Outcome<()> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("host.db");
    let line = |height: f32| (0..1000u16).flat_map(|x| [f32::from(x), height]).collect::<Vec<_>>();
    insert(&path, &line(0.0))?; // Rows 0 to 999.
    insert(&path, &line(0.5))?; // Rows 1000 to 1999.
    delete(&path, &RoaringBitmap::from([500]))?;

    let (index, deleted) = open(&path)?;
    let mut options = SearchOptions::default();
    options.k = 3;
    let answer = index.search(Query::new(&[500.0, 0.0]).filter(Filter::Deny(&deleted)), &options)?;
    println!("{:?} after {} reads", answer.hits, answer.stats.reads);
    assert!(answer.hits.iter().map(|hit| hit.row).eq([1500, 499, 501]));
    Ok(())
}
