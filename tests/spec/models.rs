//! A model's map, and a partial model.

use std::path::Path;
use std::process::Command;

use crate::{Sectors, floats, squared_gap, word};

const ROWS: usize = 300;

/// The expensive model stretches the plane tenfold along one axis, and sees nothing of the proxy's last value.
fn expensive(row: usize) -> Vec<f32> {
    vec![(row % 20) as f32 * 10.0, (row / 20) as f32]
}

fn proxy(row: usize) -> Vec<f32> {
    vec![(row % 20) as f32, (row / 20) as f32, (row * 7 % 11) as f32]
}

/// The row and the vector in each slot.
fn read_partial(directory: &Path) -> Vec<(usize, Vec<f32>)> {
    let file = std::fs::read(directory.join("some.partial")).unwrap();
    let graph = std::fs::read(directory.join("graph.bim")).unwrap();
    let is_sealed = |bytes: &[u8], number: usize| {
        let (body, stored) = bytes.split_at(bytes.len() - 4);
        crc32fast::hash(&[body, &file[24..32], &(number as u64).to_le_bytes()].concat()) as usize == word(stored, 0)
    };
    assert!(is_sealed(&file[..4096], 0));
    assert_eq!((&file[..8], word(&file, 8), word(&file, 32), &file[44..46]), (&b"BIMPARTM"[..], 1, 1, &[0, 0][..]));
    let record_bytes = 4 * word(&file, 40) + 4;
    let mut slots = Vec::new();
    for chunk in file[4096..].chunks((4096 + 256 * record_bytes).next_multiple_of(4096)) {
        for (key, record) in chunk[..4096].chunks(16).zip(chunk[4096..].chunks(record_bytes)) {
            assert!(is_sealed(key, slots.len()) && is_sealed(record, slots.len()) && key[..8] == graph[24..32]);
            slots.push((word(key, 8), floats(&record[..record_bytes - 4])));
        }
    }
    slots
}

fn blend(directory: &Path, proxy: &[f32], expensive: &[f32]) -> Vec<f32> {
    let mut file = Sectors::open(&directory.join("default.model"), b"BIMMODEL", 1);
    assert_eq!([16, 48, 64].map(|at| word(&file.header, at)), [1, 2, 3]);
    file.table(ROWS, 8);
    let map = floats(&file.table(4 * 3 * 4, 1).concat());
    assert_eq!(file.rest.len(), 0);
    let (own_weight, pivot, offset, matrix) = (map[0], &map[1..3], &map[3..6], &map[6..]);
    let mapped = |axis: usize| (0..2).map(|at| (expensive[at] - pivot[at]) * matrix[3 * at + axis]).sum::<f32>();
    (0..3).map(|axis| own_weight * proxy[axis] + offset[axis] + mapped(axis)).collect()
}

/// The commands that made `tests/fixtures/v2/models`.
#[test]
fn a_map_and_a_partial_model_are_as_specified() {
    let scratch = tempfile::tempdir().unwrap();
    let write = |name: &str, rows: &mut dyn Iterator<Item = String>| {
        std::fs::write(scratch.path().join(name), rows.collect::<Vec<_>>().join("\n")).unwrap();
    };
    let some = || (20..ROWS).rev();
    write("p.jsonl", &mut (0..ROWS).map(|row| format!("{:?}", proxy(row))));
    write("e.jsonl", &mut (0..ROWS).map(|row| format!("{:?}", expensive(row))));
    write("some.jsonl", &mut some().map(|row| format!("{:?}", expensive(row))));
    write("some.txt", &mut some().map(|row| row.to_string()));
    for line in [
        "build --proxy p.jsonl --out index",
        "attach index --vectors e.jsonl",
        "attach index --vectors some.jsonl --ids some.txt --name some",
    ] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_bimetric"));
        assert!(command.args(line.split(' ')).arg("-q").current_dir(&scratch).status().unwrap().success());
    }
    for directory in
        [scratch.path().join("index"), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v2/models")]
    {
        assert_eq!(read_partial(&directory), some().map(|row| (row, expensive(row))).collect::<Vec<_>>());
        // The proxy query says one row and the expensive one another, so the blend lies between them.
        let blend = blend(&directory, &proxy(143), &expensive(156));
        assert!(
            squared_gap(&blend[..2], &proxy(156)[..2]) < 0.7 * squared_gap(&proxy(143)[..2], &proxy(156)[..2]),
            "{blend:?}"
        );
    }
}
