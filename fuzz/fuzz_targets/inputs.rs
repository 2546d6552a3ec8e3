//! Every parser of users' files that is written here. The first byte chooses the file's name.

#![no_main]

use std::sync::LazyLock;

use bimetric::input::{ReadOptions, open_ids, open_texts, open_vectors, read_qrels, read_truth};

const NAMES: [&str; 13] = [
    "a.fbin",
    "a.bin",
    "a.u8bin.crop_nb_3",
    "a.f16bin",
    "a.ibin",
    "a.fvecs",
    "a.bvecs",
    "a.ivecs",
    "a.npy",
    "a.csv",
    "a.txt",
    "a.jsonl",
    "a",
];

static DIRECTORY: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [choice, contents @ ..] = data else { return };
    let (path, mut options) =
        (DIRECTORY.path().join(NAMES[usize::from(choice & 127) % NAMES.len()]), ReadOptions::default());
    options.element = (choice >> 7 == 1).then_some(bimetric::Element::Bf16);
    std::fs::write(&path, contents).unwrap();
    let _ = open_vectors(&[&path], &options).and_then(|mut vectors| bimetric::read_all(&mut *vectors));
    let _ = open_ids(&[&path], &options).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let _ = open_texts(&[&path], &options).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let _ = (read_truth(&path), read_qrels(&path));
});
