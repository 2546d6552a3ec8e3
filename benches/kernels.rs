//! Micro-benchmarks of each kernel on each instruction set that this processor has: `cargo bench --bench kernels`.

#![allow(dead_code, unused, missing_docs, reason = "the crate's private modules are compiled in whole")]

#[path = "../src/base/mod.rs"]
mod base;
#[path = "../src/vector/mod.rs"]
mod vector;

use std::hint::black_box;
use std::time::Duration;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use vector::element::Element;
use vector::kernels::{Batch, FIELDS_PER_BYTE, FIELDS_PER_WORD, LINE, Simd, plane_len};

fn distances(criterion: &mut Criterion) {
    for (element, dim) in [(Element::U8, 128), (Element::F16, 384), (Element::F32, 384)] {
        let (query, stored) = (vec![0.5; dim], vec![0x3c; dim * element.size()]);
        for simd in Simd::available() {
            criterion.bench_function(&format!("l2/{dim}x{element}/{simd:?}"), |bencher| {
                bencher.iter(|| simd.squared_l2(black_box(&query), element, black_box(&stored), 1.0));
            });
            criterion.bench_function(&format!("dot/{dim}x{element}/{simd:?}"), |bencher| {
                bencher.iter(|| simd.dot_and_norm(black_box(&query), element, black_box(&stored)));
            });
        }
    }
}

fn products(criterion: &mut Criterion) {
    const ROWS: usize = 400;
    const DIM: usize = 256;
    let (rows, mut by_row, mut by_dim) = (vec![0.5; ROWS * DIM], [0.5; ROWS], [0.5; DIM]);
    for simd in Simd::available() {
        criterion.bench_function(&format!("dots/{ROWS}x{DIM}/{simd:?}"), |bencher| {
            bencher.iter(|| simd.dots(black_box(&[0.5; DIM]), &rows, black_box(&mut by_row)));
        });
        criterion.bench_function(&format!("combine/{ROWS}x{DIM}/{simd:?}"), |bencher| {
            bencher.iter(|| simd.combine(black_box(&[0.5; ROWS]), &rows, black_box(&mut by_dim)));
        });
    }
}

fn code_scans(criterion: &mut Criterion) {
    const CODES: usize = 256;
    let (slots, mut sums): (Vec<u32>, _) = ((0..CODES as u32).collect(), [0; CODES]);
    let mut group = criterion.benchmark_group("scan");
    group.throughput(Throughput::Elements(CODES as u64));
    for code_bytes in [48, 144] {
        let (weights, codes) = (vec![7; FIELDS_PER_WORD * plane_len(code_bytes)], vec![0x6c; CODES * code_bytes]);
        for simd in Simd::available() {
            group.bench_function(format!("{code_bytes}B/{simd:?}"), |bencher| {
                bencher.iter(|| simd.scan_codes(black_box(&weights), &codes, code_bytes, &slots, black_box(&mut sums)));
            });
            let (weights, mut scratch) = (vec![[[7; LINE]; FIELDS_PER_BYTE]; 4 * code_bytes / LINE], Vec::new());
            let each = |batch: Batch<'_>| _ = black_box(*batch.sums);
            group.bench_function(format!("{code_bytes}B in a row/{simd:?}"), |bencher| {
                bencher.iter(|| simd.sweep_codes(black_box(&weights), [&codes, &[]], &mut scratch, each));
            });
        }
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_millis(200)).measurement_time(Duration::from_millis(600));
    targets = distances, products, code_scans
}
criterion_main!(benches);
