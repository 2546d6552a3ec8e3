//! A bad disk gives the right answer or an error that names the file and the sector.

use std::io;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use bimetric::{
    Error, Filter, GRAPH_FILE, Hit, Index, Method, Metric, Query, Read, Resources, RoaringBitmap, Source, Storage,
};
use fastrand::Rng;

use crate::support::*;

const SECTOR: usize = 4096;
const NAMES: [&str; 2] = [GRAPH_FILE, "default.model"];

/// Serves reads in any order and in pieces, puts some off, and fails at one sector.
struct Flaky {
    bytes: Vec<u8>,
    random: Option<Mutex<Rng>>,
    bad_sector: Option<(u64, io::ErrorKind)>,
}

impl Storage for Flaky {
    fn read(&self, batch: &mut [Read]) {
        let mut random = self.random.as_ref().map(|random| random.lock().unwrap());
        let mut order: Vec<&mut Read> = batch.iter_mut().collect();
        random.iter_mut().for_each(|random| random.shuffle(&mut order));
        for read in order {
            let (offset, mut len) = (read.offset(), read.buffer().len());
            match random.as_mut().map(|random| (random.u8(..8), random.usize(1..=len))) {
                Some((0, _)) => continue,
                Some((1 | 2, odd)) => {
                    read.complete(Err([io::ErrorKind::WouldBlock, io::ErrorKind::Interrupted][odd % 2].into()));
                    continue;
                }
                Some((3, short)) => len = short,
                _ => {}
            }
            let outcome = match self.bad_sector {
                Some((sector, kind)) if (offset / 4096..(offset + len as u64).div_ceil(4096)).contains(&sector) => {
                    Err(kind.into())
                }
                _ => io::Read::read(
                    &mut self.bytes.get(offset as usize..).unwrap_or_default(),
                    &mut read.buffer()[..len],
                ),
            };
            read.complete(outcome);
        }
    }

    fn patience(&self) -> Duration {
        if self.bad_sector.is_some() { Duration::from_millis(1) } else { Duration::MAX }
    }
}

fn small_index(pair: &Pair, seed: u64, on_disk: bool) -> (tempfile::TempDir, [Vec<u8>; 2]) {
    let (directory, settings) = (scratch(), settings(|s| (s.degree, s.seed, s.codes_on_disk) = (10, seed, on_disk)));
    bimetric::build(&directory, &mut pair.proxy.source(), ids(pair.proxy.len()), &settings, &Resources::default())
        .unwrap();
    attach(directory.path(), &pair.expensive, Metric::L2);
    let files = NAMES.map(|name| std::fs::read(directory.path().join(name)).unwrap());
    (directory, files)
}

type Everything = (Vec<Hit>, Vec<String>, Vec<Vec<f32>>, Vec<(usize, u32)>);

/// Opens the files and uses every kind of read.
fn use_index([graph, model]: [Source; 2], pair: &Pair, variant: usize) -> bimetric::Result<Everything> {
    let index = Index::from_source(graph)?.with_model_source(model)?;
    let (method, allowed) = (
        [None, Some(Method::Guided), Some(Method::Bimetric), Some(Method::Rerank)][variant % 4],
        RoaringBitmap::from_iter(100..140),
    );
    let query = if method.is_some() { pair.queries().next().unwrap() } else { Query::new(pair.proxy_queries.row(0)) };
    let query = if variant % 8 >= 4 { query.filter(Filter::Allow(&allowed)) } else { query };
    let hits =
        index.search(query, &options(|o| (o.method, o.budget, o.start) = (method, 40, bimetric::Start::Top(5))))?.hits;
    let rows: Vec<u32> = hits.iter().map(|hit| hit.row).collect();
    Ok((hits, index.ids(&rows)?, index.vectors(&rows)?, index.find(&["doc-7"])?))
}

fn in_memory(files: &[Vec<u8>; 2]) -> [Source; 2] {
    [0, 1].map(|file| Source::new(NAMES[file], files[file].len() as u64, Bytes(files[file].clone())))
}

#[test]
fn twelve_thousand_faults_give_the_right_answer_or_name_the_file_and_sector() {
    let pair = Pair::synthetic(400, 1);
    let (mut right, mut refused) = ([0; 8], [0; 8]);
    for on_disk in [false, true] {
        let (good, foreign) = (small_index(&pair, 0, on_disk).1, small_index(&pair, 1, on_disk).1);
        let expected: Vec<_> = (0..8).map(|variant| use_index(in_memory(&good), &pair, variant).unwrap()).collect();
        for seed in 0..6000 {
            let mut random = Rng::with_seed(seed);
            let (kind, file, variant) = (seed as usize % 8, random.usize(..2), random.usize(..8));
            let (mut bytes, mut len, mut bad_sector) = (good[file].clone(), good[file].len(), None);
            let [here, there] = [(); 2].map(|()| random.usize(..len.min(foreign[file].len()) / SECTOR) * SECTOR);
            match kind {
                0 => bytes[random.usize(..len)] ^= 1 << random.u8(..8),
                1 => (0..SECTOR).for_each(|at| bytes.swap(here + at, there + at)),
                2 => bytes[here..][..SECTOR].copy_from_slice(&foreign[file][here..][..SECTOR]),
                3 => bytes[here..][..SECTOR].fill(0),
                4 => {
                    // Cut before it was opened, or behind the reader's back.
                    bytes.truncate(if random.bool() { here } else { random.usize(..len) });
                    len = if random.bool() { bytes.len() } else { len };
                }
                5 => (bytes, len) = (foreign[file].clone(), foreign[file].len()),
                6 => {
                    bad_sector = Some((
                        (here / SECTOR) as u64,
                        [io::ErrorKind::Other, io::ErrorKind::WouldBlock][random.usize(..2)],
                    ))
                }
                _ => {}
            }
            let mut sources = in_memory(&good);
            let random = (kind == 7 || random.bool()).then(|| Mutex::new(random.fork()));
            sources[file] = Source::new(NAMES[file], len as u64, Flaky { bytes, random, bad_sector });
            match use_index(sources, &pair, variant) {
                Ok(found) => {
                    assert_eq!(found, expected[variant], "seed {seed}");
                    right[kind] += 1;
                }
                Err(error) => {
                    assert_mentions(error, &[NAMES[if kind == 5 { 1 } else { file }], "sector"]);
                    refused[kind] += 1;
                }
            }
        }
    }
    println!("right: {right:?}, refused: {refused:?}");
    assert!(refused[..7].iter().all(|&count| count > 300) && (right[5], refused[7]) == (0, 0));
}

/// It has no bytes until a time, and counts the attempts.
struct Late {
    bytes: Bytes,
    ready_at: Instant,
    attempts: std::sync::Arc<Mutex<u32>>,
}

impl Storage for Late {
    fn read(&self, batch: &mut [Read]) {
        *self.attempts.lock().unwrap() += 1;
        match Instant::now() < self.ready_at {
            true => batch.iter_mut().for_each(|read| read.complete(Err(io::ErrorKind::WouldBlock.into()))),
            false => self.bytes.read(batch),
        }
    }
}

#[cfg(feature = "async")]
impl bimetric::AsyncStorage for Late {
    async fn read_at(&self, offset: u64, mut buffer: Vec<u8>) -> (io::Result<usize>, Vec<u8>) {
        *self.attempts.lock().unwrap() += 1;
        if Instant::now() < self.ready_at {
            return (Err(io::ErrorKind::WouldBlock.into()), buffer);
        }
        (io::Read::read(&mut &self.bytes.0[offset as usize..], &mut buffer), buffer)
    }
}

#[test]
fn storage_that_would_block_for_a_while_is_waited_for_and_not_hammered() {
    let [graph, _] = small_index(&Pair::synthetic(50, 1), 0, false).1;
    let attempts = std::sync::Arc::<Mutex<u32>>::default();
    let ready_soon = || Late {
        bytes: Bytes(graph.clone()),
        ready_at: Instant::now() + Duration::from_millis(300),
        attempts: attempts.clone(),
    };
    assert_eq!(Index::from_source(Source::new("late", graph.len() as u64, ready_soon())).unwrap().rows(), 50);
    #[cfg(feature = "async")]
    {
        let opening = Index::from_source_async(Source::new_async("late", graph.len() as u64, ready_soon()));
        assert_eq!(futures_executor::block_on(opening).unwrap().rows(), 50);
    }
    assert!(*attempts.lock().unwrap() < 1000);
}

#[test]
fn verify_catches_a_changed_bit_anywhere() {
    let (directory, files) = small_index(&Pair::synthetic(60, 1), 0, true);
    let (mut random, mut cases) = (Rng::with_seed(1), 0);
    for (name, good) in NAMES.iter().zip(&files) {
        let path = directory.path().join(name);
        // Each byte of the header's fields; and in each sector its first byte, its padding, its checksum and some others.
        let in_sectors = (0..good.len())
            .step_by(SECTOR)
            .flat_map(|at| [0, 4091, 4092, 4095, random.usize(..SECTOR), random.usize(..SECTOR)].map(|n| at + n));
        for at in (0..140).chain(in_sectors) {
            let mut bytes = good.clone();
            bytes[at] ^= 1 << (at % 8);
            std::fs::write(&path, bytes).unwrap();
            assert_mentions(
                bimetric::verify(&directory, &Resources::default()).unwrap_err(),
                &[name, &format!("sector {} ", at / SECTOR)],
            );
            cases += 1;
        }
        std::fs::write(&path, [&good[..], &[0]].concat()).unwrap();
        assert_mentions(bimetric::verify(&directory, &Resources::default()).unwrap_err(), &[name, "bytes"]);
        std::fs::write(&path, good).unwrap();
    }
    println!("{cases} bits changed");
    assert_eq!(bimetric::verify(&directory, &Resources::default()).unwrap().files, 2);
}

#[test]
fn lies_under_valid_checksums_never_panic_and_verify_sees_broken_invariants() {
    let pair = Pair::synthetic(400, 1);
    let mut causes = std::collections::HashSet::new();
    for on_disk in [false, true] {
        let (_built, good) = small_index(&pair, 0, on_disk);
        // It is written thousands of times, and need not be on a disk.
        let directory = tempfile::tempdir().unwrap();
        std::fs::write(directory.path().join("default.model"), &good[1]).unwrap();
        for seed in 0..1500 {
            let (mut random, mut files) = (Rng::with_seed(seed), good.clone());
            let at = random.usize(..if seed % 4 == 0 { 136 } else { files[0].len() }) / 4 * 4;
            let lie = [0, 1, 399, 400, u32::MAX, 0x7fc0_0000, random.u32(..)][random.usize(..7)];
            files[0][at..at + 4].copy_from_slice(&lie.to_le_bytes());
            reseal(&mut files[0], at / SECTOR);
            if let Ok((hits, ..)) = use_index(in_memory(&files), &pair, seed as usize / 4) {
                assert!(hits.iter().all(|hit| hit.row < 400 && hit.distance.is_finite()));
            }
            std::fs::write(directory.path().join(GRAPH_FILE), &files[0]).unwrap();
            if let Err(Error::Corrupt { cause, .. }) = bimetric::verify(&directory, &Resources::default()) {
                causes.insert(cause);
            }
        }
    }
    let causes = Vec::from_iter(causes).join("\n");
    assert_mentions(
        causes,
        &["ring", "past the last node", "disagree on the rows", "not finite", "more links than slots", "by its id"],
    );
}

#[test]
fn a_later_version_or_feature_is_not_called_damage() {
    let (_directory, good) = small_index(&Pair::synthetic(20, 1), 0, false);
    for (at, opens) in [(9, false), (13, false), (17, true)] {
        let mut files = good.clone();
        files[0][at] = 1;
        reseal(&mut files[0], 0);
        let [graph, _] = in_memory(&files);
        assert_eq!(
            Index::from_source(graph).map_err(|error| matches!(error, Error::Unsupported { .. })).err(),
            (!opens).then_some(true)
        );
    }
}

#[test]
fn verify_sees_a_broken_id_table_or_codebook_under_valid_checksums() {
    let (directory, good) = small_index(&Pair::synthetic(400, 1), 0, false);
    let good = &good[0];
    let find_last = |text: &[u8]| good.windows(text.len()).rposition(|window| window == text).unwrap();
    let in_text = find_last(b"doc-123");
    let in_node = find_last(b"\x07doc-123");
    // The lookup's two sectors lie before the one of text, and the places before them.
    let lookup = (in_text / SECTOR - 2) * SECTOR;
    let places = lookup - SECTOR;
    // The codebook has 32 dimensions and 88 fields, and the fields lie in its second sector.
    let axes = SECTOR + 4 * 32;
    let field_axes = 2 * SECTOR + 4 * (32 + 32 * 32) - 4092;
    let steps = field_axes + 4 * 88;
    let swapped_places = [&good[places + 8..places + 16], &good[places..places + 8]].concat();
    for (at, lie, cause) in [
        (in_text, &b"\xff"[..], "no text"),
        (in_text, b"x", "by its id"),
        (in_node + 1, b"x", "disagree on the ids"),
        (in_node, b"\x00", "disagree on the ids"),
        (places, &swapped_places, "by its id"),
        (places + 6, &[0, 0], "empty"),
        (lookup + 4, &[1, 2, 3, 4], "by its id"),
        (axes, &f32::NAN.to_le_bytes(), "codebook"),
        (axes, &[0; 4 * 32], "codebook"),
        (field_axes, &32u32.to_le_bytes(), "codebook"),
        (field_axes, &[0; 4 * 88], "codebook"),
        (steps, &[0; 4 * 88], "codebook"),
        (SECTOR, &100f32.to_le_bytes(), "codebook"),
    ] {
        let mut file = good.clone();
        file[at..][..lie.len()].copy_from_slice(lie);
        reseal(&mut file, at / SECTOR);
        std::fs::write(directory.path().join(GRAPH_FILE), file).unwrap();
        let verdict = bimetric::verify(&directory, &Resources::default());
        assert_mentions(verdict.expect_err(&format!("{cause} at {at}")), &[GRAPH_FILE, cause]);
    }
}
