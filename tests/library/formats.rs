//! Binary formats. Parquet, Arrow, HDF5, npz and safetensors as their own libraries write them are tested in `tools/tests`.

use std::path::Path;

use bimetric::Element;
use bimetric::input::{ReadOptions, open_ids, open_vectors, read_truth};

use crate::support::*;

pub fn read_as(name: &str, bytes: &[u8], options: &ReadOptions) -> bimetric::Result<(usize, Vec<f32>)> {
    let directory = scratch();
    std::fs::write(directory.path().join(name), bytes).unwrap();
    read_path(&directory.path().join(name), options)
}

fn read_path(path: &Path, options: &ReadOptions) -> bimetric::Result<(usize, Vec<f32>)> {
    let mut source = open_vectors(&[path], options)?;
    let values = bimetric::read_all(&mut *source)?;
    assert_eq!(bimetric::read_all(&mut *source)?, values, "a second pass differs");
    Ok((source.shape().dim, values))
}

const VALUES: [u8; 6] = [1, 2, 3, 4, 5, 6];

fn encoded<const N: usize>(values: [u8; 6], encode: fn(u8) -> [u8; N]) -> Vec<u8> {
    values.into_iter().flat_map(encode).collect()
}

pub fn floats() -> Vec<u8> {
    encoded(VALUES, |value| f32::from(value).to_le_bytes())
}

pub fn big_ann(rows: u32, dim: u32, values: &[u8]) -> Vec<u8> {
    [&rows.to_le_bytes(), &dim.to_le_bytes(), values].concat()
}

pub fn texmex(values: &[u8]) -> Vec<u8> {
    values.chunks(values.len() / 2).flat_map(|row| [&[3, 0, 0, 0], row].concat()).collect()
}

pub fn npy(version: u8, descr: &str, fortran: &str, shape: &str, values: &[u8]) -> Vec<u8> {
    let header = format!("{{'descr': '{descr}', 'fortran_order': {fortran}, 'shape': {shape}, }}  \n");
    let len = (header.len() as u32).to_le_bytes();
    [b"\x93NUMPY", &[version, 0][..], &len[..if version == 1 { 2 } else { 4 }], header.as_bytes(), values].concat()
}

#[test]
fn the_same_vectors_read_alike_in_every_form() {
    let halves = encoded(VALUES, |value| half::f16::from_f32(value.into()).to_le_bytes());
    let brains = encoded(VALUES, |value| half::bf16::from_f32(value.into()).to_le_bytes());
    let by_columns = encoded([1, 4, 2, 5, 3, 6], |value| f64::from(value).to_be_bytes());
    for (name, element, bytes) in [
        ("a.fbin", None, big_ann(2, 3, &floats())),
        ("A.FBIN", None, big_ann(2, 3, &floats())),
        ("a.bin", None, big_ann(2, 3, &floats())),
        ("no-extension", None, big_ann(2, 3, &floats())),
        ("a.bin", Some(Element::I8), big_ann(2, 3, &VALUES)),
        ("a.u8bin", None, big_ann(2, 3, &VALUES)),
        ("a.I8bin", None, big_ann(2, 3, &VALUES)),
        ("a.f16bin", None, big_ann(2, 3, &halves)),
        ("a.bf16bin", None, big_ann(2, 3, &brains)),
        ("base.1B.u8bin.crop_nb_2", None, big_ann(1_000_000_000, 3, &VALUES)),
        ("a.fvecs", None, texmex(&floats())),
        ("a.BVECS", None, texmex(&VALUES)),
        ("a.npy", None, npy(1, "<f4", "False", "(2, 3)", &floats())),
        ("a.npy", None, npy(2, "<f2", "False", "(2L, 3L)", &halves)),
        ("a.NPY", None, npy(3, ">f8", "True", "(2, 3)", &by_columns)),
        ("a.npy", None, npy(1, "|u1", "False", "(2, 3)", &VALUES)),
        ("a.npy", Some(Element::Bf16), npy(1, "<V2", "False", "(2, 3)", &brains)),
    ] {
        let found = read_as(name, &bytes, &with(|o: &mut ReadOptions| o.element = element)).unwrap();
        assert_eq!(found, (3, VALUES.map(f32::from).to_vec()), "{name}");
    }
    assert_eq!(
        read_as("one.npy", &npy(1, "|i1", "False", "(2,)", &[255, 1]), &Default::default()).unwrap(),
        (2, vec![-1.0, 1.0])
    );
}

#[test]
fn a_file_that_is_not_what_it_claims_is_told_why() {
    for (name, bytes, message) in [
        ("a.fbin", npy(1, "<f4", "False", "(2, 3)", &floats()), "looks like a NumPy array"),
        ("a.fbin", big_ann(2, 3, &VALUES), "1-byte values"),
        ("a.fbin", texmex(&floats()), "TEXMEX"),
        ("a.fbin", b"1.5,2.5\n3.5,4.5\n".to_vec(), "looks like text"),
        ("a.fbin", big_ann(u32::MAX, 3, &floats()), "4294967295 rows of 3 values, but its size gives 2"),
        ("a.fbin", big_ann(u32::MAX, u32::MAX, &[]), "header says"),
        ("a.fbin", big_ann(5, 0, &[]), "0 dimensions"),
        ("a.fbin", vec![1, 0], "too few for a header"),
        ("a.bin", big_ann(2, 3, &VALUES), "--dtype u8"),
        ("a.fvecs", big_ann(2, 3, &[&floats()[..20], &[0; 4]].concat()), "looks like big-ann"),
        ("a.fvecs", [&texmex(&floats())[..16], &[9; 16]].concat(), "row 1 has"),
        ("a.ivecs", texmex(&floats()), "32-bit integers"),
        ("a.npy", big_ann(2, 3, &floats()), "looks like big-ann"),
        ("a.npy", npy(1, "<f4", "False", "(1, 2, 3)", &floats()), "3 axes"),
        ("a.npy", npy(1, "<f4", "False", "(99999999999, 99999999999)", &floats()), "24 bytes follow"),
        ("a.npy", npy(1, "|O", "False", "(2,)", &floats()), "not plain numbers"),
        ("a.npy", npy(1, "<f8", "False", "(1,)", &1e300f64.to_le_bytes()), "row 0 has inf"),
        ("a.csv", big_ann(2, 3, &floats()), "looks like big-ann"),
        ("a.parquet", b"version https://git-lfs.github.com/spec/v1\n".to_vec(), "Git LFS"),
        ("a.hdf5", b"PK\x03\x04....".to_vec(), "ZIP"),
    ] {
        assert_mentions(read_as(name, &bytes, &Default::default()).unwrap_err(), &[name, message]);
    }
}

#[test]
fn a_folder_of_parts_is_read_in_natural_order_and_errors_name_the_part() {
    let directory = scratch();
    let write = |name: &str, values: Vec<f32>| {
        std::fs::write(directory.path().join(name), Set { values, dim: 1 }.fbin()).unwrap()
    };
    [("part-10.fbin", vec![3.0]), ("part-2.fbin", vec![1.0, 2.0]), ("part-3.fbin", vec![]), ("_SUCCESS", vec![])]
        .into_iter()
        .for_each(|(n, v)| write(n, v));
    assert_eq!(read_path(directory.path(), &Default::default()).unwrap(), (1, vec![1.0, 2.0, 3.0]));
    write("part-11.fbin", vec![0.0, f32::NAN]);
    assert_mentions(read_path(directory.path(), &Default::default()).unwrap_err(), &["part-11.fbin: row 1 has NaN"]);
}

#[test]
fn a_folder_tells_what_it_leaves_out_and_which_splits_it_joins() {
    let directory = scratch();
    let warnings_with = |name: &str| {
        std::fs::write(directory.path().join(name), big_ann(2, 3, &floats())).unwrap();
        open_vectors(&[&directory], &Default::default()).unwrap().notes().warnings
    };
    assert!(warnings_with("train-0.fbin").is_empty() && warnings_with("train-1.fbin").is_empty());
    assert_mentions(&warnings_with("test-0.fbin")[0], &["splits", "\"train\", \"test\""]);
    assert_mentions(&warnings_with("train-2.fbin.part")[0], &["1 left out", "train-2.fbin.part"]);
}

#[test]
fn a_mask_or_a_rounded_number_is_no_id() {
    let directory = scratch();
    for (bytes, message) in [
        (npy(1, "|i1", "False", "(4,)", &[0, 0, 1, 1]), "a mask"),
        (npy(1, "|b1", "False", "(2,)", &[0, 1]), "a mask"),
        (npy(1, "<f4", "False", "(1,)", &16_777_217f32.to_le_bytes()), "rounded"),
        (npy(1, "|O", "False", "(1,)", &[]), "dtype=str"),
    ] {
        let path = directory.path().join("ids.npy");
        std::fs::write(&path, bytes).unwrap();
        let ids = open_ids(&[path], &Default::default()).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        assert_mentions(ids.unwrap_err(), &["ids.npy", message]);
    }
}

#[test]
fn truth_and_ids_come_in_binary_forms_too() {
    let (directory, rows) = (scratch(), encoded(VALUES, |value| i32::from(value).to_le_bytes()));
    let write = |name: &str, bytes: &[u8]| {
        std::fs::write(directory.path().join(name), bytes).map(|()| directory.path().join(name)).unwrap()
    };
    for (name, bytes, has_distances) in [
        ("t.bin", big_ann(2, 3, &rows), false),
        ("t.ibin", big_ann(2, 3, &[rows.clone(), floats()].concat()), true),
        ("t.fbin", big_ann(2, 3, &[rows.clone(), floats()].concat()), true),
        ("t.fbin", big_ann(2, 3, &rows), false),
        ("t.fbin", big_ann(2, 3, &floats()), false),
        ("t.ivecs", texmex(&rows), false),
        ("t.npy", npy(1, ">i8", "False", "(2, 3)", &encoded(VALUES, |value| i64::from(value).to_be_bytes())), false),
        ("t.csv", b"1,2,3,-1\n4,5,6,-1\n".to_vec(), false),
    ] {
        let truth = read_truth(write(name, &bytes)).unwrap();
        assert_eq!(
            (truth.rows, truth.distances.is_some()),
            (vec![vec![1, 2, 3], vec![4, 5, 6]], has_distances),
            "{name}"
        );
    }
    for (bytes, expected) in [
        (npy(1, "<u8", "False", "(1,)", &[255; 8]), "18446744073709551615"),
        (npy(1, "<U3", "False", "(1,)", &[233, 0, 0, 0, 55, 0, 0, 0, 0, 0, 0, 0]), "é7"),
        (npy(1, "|S3", "False", "(1, 1)", b"ab\0"), "ab"),
    ] {
        assert_eq!(
            open_ids(&[write("ids.npy", &bytes)], &Default::default()).unwrap().map(Result::unwrap).collect::<Vec<_>>(),
            [expected]
        );
    }
}
