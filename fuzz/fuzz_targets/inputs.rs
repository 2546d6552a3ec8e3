//! Text, the plain binary formats, and their packings.

#![no_main]

const NAMES: [&str; 19] = [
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
    "a.json",
    "a.vec",
    "a.tsv",
    "a.csv.gz",
    "a.npy.zst",
    "a.safetensors",
];

libfuzzer_sys::fuzz_target!(|data: &[u8]| bimetric_fuzz::read_as_everything(&NAMES, data));
