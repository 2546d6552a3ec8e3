//! Damage to every file of format version 2 gives the right answer, or an error that names the file.
//!
//! `BIMETRIC_FAULTS=1000000` makes this a long job.

use std::collections::BTreeMap;
use std::path::Path;

use bimetric::{Error, GraphKind, Hit, Index, Io, Method, Query, Resources};
use fastrand::Rng;

use crate::support::*;

const SECTOR: usize = 4096;
const FIXTURES: [(&str, &str); 7] = [
    ("texts", "default"),
    ("codes-on-disk", "default"),
    ("cover-tree", "default"),
    ("pca", "default"),
    ("models", "default"),
    ("models", "some"),
    ("updated", "large"),
];
const VARIANTS: u32 = 8;

type Everything = (u64, Vec<Hit>, Vec<String>, Vec<String>, Vec<Vec<f32>>, Vec<(usize, u32)>);

fn use_index(directory: &Path, model: &str, variant: u32) -> bimetric::Result<Everything> {
    let index = Index::open_with(directory, Io::Pread)?.with_model(model)?;
    let proxy = vec![variant as f32; index.dim()];
    let expensive = vec![2.0 * variant as f32; index.model().unwrap().dim];
    // A partial model is searched only with an embedder, which would change it.
    let is_plain = variant.is_multiple_of(4) || model == "some";
    let query = if is_plain { Query::new(&proxy) } else { Query::new(&proxy).expensive(&expensive) };
    let is_graph = index.info()[0].graph != GraphKind::CoverTree;
    let method = (variant % 4 == 1 && is_graph && !is_plain).then_some(Method::Rerank);
    let has_texts = index.info()[0].has_texts;
    let answer = index
        .search(query, &options(|o| (o.method, o.budget, o.with_ids, o.with_texts) = (method, 30, true, has_texts)))?;
    let rows = Vec::from_iter((20 + variant..290).step_by(31));
    let mut found = index.find(&answer.ids.iter().map(String::as_str).collect::<Vec<_>>())?;
    found.sort_unstable();
    Ok((index.version(), answer.hits, answer.ids, answer.texts, index.expensive_vectors(&rows)?, found))
}

/// `other` is another file, as a stray write would bring it. `None` removes the file.
fn damaged(good: &[u8], other: &[u8], random: &mut Rng) -> Option<Vec<u8>> {
    let mut bytes = good.to_vec();
    let len = bytes.len();
    // Most of a small file is padding, so half of the faults go near the start of a sector.
    let sector = random.usize(..len) / SECTOR * SECTOR;
    let sector = sector..len.min(sector + SECTOR);
    let end = if random.bool() { sector.end } else { sector.end.min(sector.start + 256) };
    let at = random.usize(sector.start..end);
    let run = at..len.min(at + random.usize(1..=512));
    match random.u8(..16) {
        0..=3 => bytes[at] ^= 1 << random.u8(..8),
        4 | 5 => random.fill(&mut bytes[run]),
        6 => bytes[run].fill(0xff),
        7 | 8 => bytes[sector].fill(0),
        9 | 10 => {
            bytes[sector.clone()].iter_mut().zip(other.iter().cycle().skip(sector.start)).for_each(|(a, b)| *a = *b)
        }
        11 => bytes.copy_within(sector.clone(), random.usize(..=len - sector.len()) / SECTOR * SECTOR),
        12 => bytes.truncate(at),
        13 => bytes.truncate(sector.start),
        14 => bytes.extend(&other[..random.usize(1..=other.len().min(2 * SECTOR))]),
        _ if random.bool() => drop(bytes.remove(at)),
        _ => return None,
    }
    Some(bytes)
}

#[test]
fn a_fault_in_any_file_gives_the_right_answer_or_names_the_place() {
    let faults: usize = std::env::var("BIMETRIC_FAULTS").map_or(7000, |count| count.parse().unwrap());
    let mut outcomes = BTreeMap::<String, [u32; 3]>::new();
    let mut random = Rng::with_seed(16);
    for (fixture, model) in FIXTURES {
        // A copy knows its last commit. A live log that has lost its end looks like a commit that never returned.
        let directory = tempfile::tempdir().unwrap();
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v2").join(fixture);
        bimetric::copy(source, &directory, &Resources::default()).unwrap();
        let good = files(directory.path());
        let expected: Vec<_> =
            (0..VARIANTS).map(|variant| use_index(directory.path(), model, variant).unwrap()).collect();
        for case in 0..faults.div_ceil(FIXTURES.len()) {
            let [(name, bytes), (_, other)] = [(); 2].map(|()| random.choice(&good).unwrap());
            let path = directory.path().join(name);
            match damaged(bytes, other, &mut random) {
                Some(bytes) => std::fs::write(&path, bytes).unwrap(),
                None => std::fs::remove_file(&path).unwrap(),
            }
            let kind = if (fixture, &name[..]) == ("updated", "graph.bim") {
                "manifest"
            } else {
                name.rsplit('.').next().unwrap()
            };
            let [right, with_sector, with_file] = outcomes.entry(kind.to_owned()).or_default();
            let variant = random.u32(..VARIANTS);
            match use_index(directory.path(), model, variant) {
                Ok(found) => {
                    assert_eq!(found, expected[variant as usize], "{fixture}/{name}, case {case}");
                    *right += 1;
                }
                Err(error) => {
                    let is_gone_model = !path.exists() && name.starts_with(model);
                    let place = if is_gone_model { model } else { name };
                    assert!(error.to_string().contains(place), "{fixture}/{name}, case {case}: {error}");
                    *if matches!(error, Error::Corrupt { .. } | Error::Read { .. }) {
                        with_sector
                    } else {
                        with_file
                    } += 1;
                }
            }
            std::fs::write(&path, bytes).unwrap();
        }
    }
    println!("right, refused with file and sector, refused with the file: {outcomes:?}");
    assert_eq!(Vec::from_iter(outcomes.keys()), ["bim", "log", "manifest", "model", "partial", "segment", "vectors"]);
    assert!(outcomes.values().all(|&[_, with_sector, _]| with_sector > 0));
}
