//! The formats that other crates help to parse. It gets nowhere without the files of `seeds.py`.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    bimetric_fuzz::let_other_crates_panic();
    bimetric_fuzz::read_as_everything(&["a.parquet", "a.arrow", "a.h5", "a.npz"], data);
});
