//! Every instruction set against the portable kernels, and those against plain arithmetic.

use half::{bf16, f16};

use super::*;

const PORTABLE: Simd = Simd(Level::Portable);

fn random_stored(element: Element, dim: usize, random: &mut fastrand::Rng) -> Vec<u8> {
    let value = |_| {
        let float = random.f32() * 20.0 - 10.0;
        match element {
            Element::F32 => float.to_le_bytes().to_vec(),
            Element::F16 => f16::from_f32(float).to_le_bytes().to_vec(),
            Element::Bf16 => bf16::from_f32(float).to_le_bytes().to_vec(),
            Element::U8 | Element::I8 => vec![random.u8(..)],
        }
    };
    (0..dim).flat_map(value).collect()
}

#[test]
fn distances_match_double_precision_at_every_length() {
    let mut random = fastrand::Rng::with_seed(1);
    for element in (0..5).filter_map(Element::from_number) {
        for dim in (1..70).chain([128, 255, 1007]) {
            let query: Vec<f32> = (0..dim).map(|_| random.f32() - 0.5).collect();
            // An odd offset, because stored vectors are not aligned.
            let padded = [vec![0], random_stored(element, dim, &mut random)].concat();
            let stored = &padded[1..];
            let values: Vec<f32> = stored.chunks(element.size()).map(|bytes| element.value(bytes)).collect();
            let sum = |term: fn(f64, f64) -> f64| -> f64 {
                query.iter().zip(&values).map(|(&q, &x)| term(q.into(), x.into())).sum()
            };
            let truth = [sum(|q, x| (q - 0.5 * x).powi(2)), sum(|q, x| q * x), sum(|_, x| x * x)];
            for simd in Simd::available() {
                let (dot, norm) = simd.dot_and_norm(&query, element, stored);
                let found = [simd.squared_l2(&query, element, stored, 0.5), dot, norm];
                for (found, truth) in found.into_iter().zip(truth) {
                    let tolerance = 1e-5 * (truth.abs() + f64::from(norm).sqrt());
                    assert!((f64::from(found) - truth).abs() <= tolerance, "{simd:?} {element} {dim}");
                }
                let mut decoded = vec![0.0; dim];
                simd.decode(element, stored, 1.0, &mut decoded);
                assert_eq!(decoded, values, "{simd:?} {element} {dim}");

                let rows: Vec<(u32, f32)> = (0..11).map(|scale| (0, scale as f32)).collect();
                let (mut offsets, mut norms) = (vec![0.0; rows.len() * dim], Vec::new());
                simd.offsets(element, stored, &rows, &values, &mut offsets);
                simd.squared_norms(&offsets, dim, &mut norms);
                for (row, &(_, scale)) in rows.iter().enumerate() {
                    let truth: Vec<f32> = values.iter().map(|value| scale * value - value).collect();
                    assert_eq!(offsets[row * dim..][..dim], truth, "{simd:?} {element} {dim}");
                    assert_eq!(norms[row], simd.dot(&truth, &truth), "{simd:?} {element} {dim}");
                }
            }
        }
    }
}

#[test]
fn every_half_float_decodes_exactly() {
    let stored: Vec<u8> = (0..=u16::MAX).flat_map(u16::to_le_bytes).collect();
    for simd in Simd::available() {
        let mut decoded = vec![0.0; 1 << 16];
        simd.decode(Element::F16, &stored, 1.0, &mut decoded);
        for (bits, found) in (0..=u16::MAX).zip(decoded) {
            let truth = f16::from_bits(bits).to_f32();
            assert!(found == truth || found.is_nan() && truth.is_nan(), "{simd:?} {bits:#x}");
        }
    }
}

#[test]
fn combining_rows_and_their_dots_are_matrix_products() {
    let mut random = fastrand::Rng::with_seed(2);
    for width in [1, 7, 16, 33, 128, 150, 300] {
        // Small integers, so that every order of summing is exact.
        let mut integers = |count| (0..count).map(|_| f32::from(random.i8(..))).collect::<Vec<_>>();
        let (factors, rows) = (integers(9), integers(9 * width));
        let truth: Vec<f32> = (0..width).map(|c| (0..9).map(|r| factors[r] * rows[r * width + c]).sum()).collect();
        for simd in Simd::available() {
            let mut out = vec![f32::NAN; width];
            simd.combine(&factors, &rows, &mut out);
            assert_eq!(out, truth, "{simd:?} {width}");
            let (first, mut dots) = (&rows[..width], [f32::NAN; 9]);
            simd.dots(first, &rows, &mut dots);
            let dot = |row: &[f32]| row.iter().zip(first).map(|(a, b)| a * b).sum::<f32>();
            assert!(rows.chunks(width).map(dot).eq(dots), "{simd:?} {width}");
        }
    }
}

#[test]
fn code_scans_are_identical_on_every_instruction_set() {
    let mut random = fastrand::Rng::with_seed(3);
    for code_bytes in (16..=208).step_by(CODE_ALIGNMENT) {
        let plane = plane_len(code_bytes);
        let weights: Vec<i16> = (0..FIELDS_PER_WORD * plane).map(|_| random.i16(..)).collect();
        let codes: Vec<u8> = (0..4 * code_bytes).map(|_| random.u8(..)).collect();
        let scan = |simd: Simd| {
            let mut sums = [0; 3];
            simd.scan_codes(&weights, &codes, code_bytes, &[0, 3, 1], &mut sums);
            sums
        };
        let field = |f: usize| i32::from(codes[f / 4] >> (f % 4 * 2) & 3) * i32::from(weights[f % 8 * plane + f / 8]);
        assert_eq!(scan(PORTABLE)[0], (0..4 * code_bytes).map(field).sum::<i32>());
        for simd in Simd::available() {
            assert_eq!(scan(simd), scan(PORTABLE), "{simd:?} {code_bytes}");
        }
    }
}

#[test]
fn code_sweeps_are_exact_on_every_instruction_set() {
    let mut random = fastrand::Rng::with_seed(5);
    for (pieces, count) in [(1, 0), (1, 1), (2, 32), (3, 16), (3, 47), (6, 21), (9, 100)] {
        let mut weights: Vec<LineWeights> =
            (0..pieces).map(|_| std::array::from_fn(|_| std::array::from_fn(|_| random.i8(..)))).collect();
        let mut codes: Vec<u8> = (0..count * pieces * CODE_ALIGNMENT).map(|_| random.u8(..)).collect();
        if pieces == 2 {
            // The largest sums that there can be.
            weights = vec![[[i8::MAX; LINE]; 4], [[i8::MIN; LINE]; 4]];
            codes.fill(u8::MAX);
        }
        let term = |f: usize| {
            i32::from(codes[f / 4] >> (f % 4 * 2) & 3) * i32::from(weights[f / 4 / LINE % pieces][f % 4][f / 4 % LINE])
        };
        let fields = 4 * pieces * CODE_ALIGNMENT;
        let truth: Vec<(usize, i32)> =
            (0..count).map(|code| (code, (code * fields..).take(fields).map(term).sum())).collect();
        for simd in Simd::available() {
            let mut sums = Vec::new();
            simd.sweep_codes(&weights, [&codes, &codes], &mut Vec::new(), |batch| {
                let codes = batch.codes.chunks(pieces * CODE_ALIGNMENT);
                assert!(codes.clone().zip(batch.tails).all(|(code, tail)| code.ends_with(&tail.to_le_bytes())));
                sums.extend((batch.first..).zip(*batch.sums).take(codes.len()))
            });
            assert_eq!(sums, truth, "{simd:?} {pieces}");
        }
    }
}

#[test]
fn the_smallest_of_each_column_match_a_sort() {
    let mut random = fastrand::Rng::with_seed(4);
    for (height, width, ranks) in [(50, 37, 3), (50, 5, 11), (9, 16, 9), (1, 1, 1)] {
        let mut integers = |count| (0..count).map(|_| f32::from(random.u8(..))).collect::<Vec<_>>();
        let (matrix, row_terms, column_terms) = (integers(height * width), integers(height), integers(width));
        for simd in Simd::available() {
            let mut smallest = vec![0; ranks * width];
            simd.smallest_in_columns(&matrix, [&row_terms, &column_terms], 63, &mut smallest);
            for column in 0..width {
                let sum = |row: usize| (matrix[row * width + column] + row_terms[row] + column_terms[column]) as u32;
                let mut rows: Vec<usize> = (0..height).collect();
                rows.sort_by_key(|&row| sum(row));
                let found: Vec<usize> = (0..ranks).map(|rank| smallest[rank * width + column] as usize & 63).collect();
                assert_eq!(found, rows[..ranks], "{simd:?}");
            }
        }
    }
}

#[test]
#[cfg(feature = "build")]
fn products_of_bytes_are_off_by_a_few_steps_even_for_copies_and_opposites() {
    let mut random = fastrand::Rng::with_seed(5);
    let mut products = bytes::ByteProducts::default();
    for (height, width, dim) in [(70, 33, 128), (1, 1, 24), (9, 65, 37), (6, 6, 4096)] {
        let mut draw = |count| (0..count * dim).map(|_| random.f32() - 0.3).collect::<Vec<f32>>();
        let (mut rows, mut columns) = (draw(height), draw(width));
        rows[..dim].copy_from_slice(&columns[..dim]);
        columns.rchunks_mut(dim).next().unwrap().iter_mut().zip(&rows).for_each(|(value, row)| *value = -1e3 * row);
        let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
        let [row_norms, column_norms] =
            [&rows, &columns].map(|all| all.chunks(dim).map(|it| dot(it, it)).collect::<Vec<_>>());
        let sides =
            [Measured { vectors: &rows, norms: &row_norms }, Measured { vectors: &columns, norms: &column_norms }];
        let mut found = Vec::new();
        let serves = products.multiply(Simd::best(), sides, &mut found).is_some();
        assert_eq!(serves, Simd::best().name().starts_with("avx"));
        for (at, found) in found.into_iter().enumerate() {
            let (row, column) = (at / width, at % width);
            let truth = -2.0 * dot(&rows[row * dim..][..dim], &columns[column * dim..][..dim]);
            assert!((found - truth).abs() < 0.05 * (row_norms[row] * column_norms[column]).sqrt(), "{dim}: {at}");
        }
    }
}
