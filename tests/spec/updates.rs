//! An updated index: its manifest, its segments and its log.

use std::path::Path;
use std::process::Command;

use crate::{Sectors, codebook_bytes, floats, word};

/// The fields of a manifest or of a log's record, which follow one another.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn bytes(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len).unwrap()
    }

    pub fn number(&mut self, len: usize) -> u64 {
        self.bytes(len).iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    pub fn counted(&mut self) -> &'a [u8] {
        let len = self.number(4);
        self.bytes(len as usize)
    }

    fn rows(&mut self) -> roaring::RoaringBitmap {
        roaring::RoaringBitmap::deserialize_from(self.counted()).unwrap()
    }

    /// The dimension of a space of `f32` under `l2`.
    fn space(&mut self) -> usize {
        let dim = self.number(4);
        assert_eq!(self.bytes(2), [0, 0]);
        dim as usize
    }
}

/// A row's proxy vector and its vector under the model, by its number.
type LiveRows = std::collections::BTreeMap<u32, [Vec<f32>; 2]>;

fn read_segment(graph: &Path, model: &Path, file_id: u64, numbers: &roaring::RoaringBitmap) -> LiveRows {
    let mut graph = Sectors::open(graph, b"BIMGRAPH", 2);
    let mut model = Sectors::open(model, b"BIMMODEL", 1);
    let header = graph.header.clone();
    assert!(header[24..32] == file_id.to_le_bytes() && model.header[56..64] == header[24..32]);
    let [rows, dim, slots, code_bytes, entries, groups, districts, id_bytes] =
        [40, 48, 56, 64, 76, 84, 540, 544].map(|at| word(&header, at));
    assert_eq!(rows as u64, numbers.len());
    graph.table(codebook_bytes(dim, code_bytes), 1);
    graph.table(groups, 8 + 4 * dim);
    [districts, entries, rows].into_iter().for_each(|count| drop(graph.table(count, code_bytes)));
    let nodes = graph.table(rows, 8 + 4 * dim + 4 * slots + id_bytes);
    let vectors = model.table(rows, 4 * word(&model.header, 48));
    let number = |node: &[u8]| numbers.select(word(node, 0) as u32).unwrap();
    nodes
        .iter()
        .zip(vectors)
        .map(|(node, full)| (number(node), [floats(&node[8..][..4 * dim]), floats(&full)]))
        .collect()
}

/// Of an index with ids, texts and the model `large`. Returns its version, its live rows and its log's strings.
fn read_updated(directory: &Path) -> (u64, LiveRows, Vec<String>) {
    let mut manifest = Sectors::open(&directory.join("graph.bim"), b"BIMGRAPH", 2);
    assert_eq!(word(&manifest.header, 12), 32);
    let body = manifest.table(word(&manifest.header, 40), 1).concat();
    let mut fields = Fields(&body);
    let [mut version, mut next_row, log_tag, least_version] = [8, 4, 8, 8].map(|len| fields.number(len));
    let dim = fields.space();
    assert_eq!([1, 1, 4, 4, 4].map(|len| fields.number(len)), [1, 1, 0, 0, 1]);
    assert_eq!(fields.counted(), b"large");
    let (model_tag, model_dim) = (fields.number(8), fields.space());
    let recipe = [1, 1, 4, 4, 4, 4, 4, 8].map(|len| fields.number(len));
    assert_eq!(recipe, [0, 0, 0, 64, 125, 1.2f32.to_bits().into(), 1f32.to_bits().into(), 0]);
    let mut live = LiveRows::new();
    for _ in 0..fields.number(4) {
        let tag = fields.number(8);
        let [graph, model] = ["segment".to_owned(), format!("{model_tag:016x}.vectors")]
            .map(|ending| directory.join(format!("bim-{tag:016x}.{ending}")));
        live.extend(read_segment(&graph, &model, fields.number(8), &fields.rows()));
    }
    let mut dead = fields.rows();
    let [built_id, built_rows, updated_id] = [8, 4, 8].map(|len| fields.number(len));
    assert!(built_id == 0 && built_rows == 0 && updated_id != 0);
    assert!(fields.0.is_empty());

    let bytes = std::fs::read(directory.join(format!("bim-{log_tag:016x}.log"))).unwrap();
    let (mut log, mut checksum, mut strings) = (Fields(&bytes), 0, Vec::new());
    loop {
        let offset = (bytes.len() - log.0.len()) as u64;
        assert_eq!((log.bytes(8), log.number(8)), (&b"BIMSYNCD"[..], log_tag ^ offset));
        if log.0.is_empty() {
            break;
        }
        let (len, stored) = (log.number(4) as u32, log.number(4) as u32);
        let mut record = Fields(log.bytes(len as usize));
        let mut hasher = crc32fast::Hasher::new_with_initial(checksum);
        hasher.update(&[&(log_tag ^ (offset + 16)).to_le_bytes()[..], &len.to_le_bytes(), record.0].concat());
        checksum = hasher.finalize();
        assert_eq!(checksum, stored);
        dead |= record.rows();
        let count = record.number(4) as usize;
        let [proxy, full] = [dim, model_dim].map(|dim| record.bytes(4 * dim * count).chunks(4 * dim).map(floats));
        live.extend((next_row as u32..).zip(proxy.zip(full).map(<[_; 2]>::from)));
        strings.extend((0..2 * count).map(|_| String::from_utf8(record.counted().to_vec()).unwrap()));
        assert!(record.0.is_empty());
        (version, next_row) = (version + 1, next_row + count as u64);
    }
    assert!(version >= least_version);
    live.retain(|&row, _| !dead.contains(row));
    (version, live, strings)
}

/// The commands that made `tests/fixtures/v2/updated`.
#[test]
fn a_manifest_and_its_log_are_as_specified() {
    let scratch = tempfile::tempdir().unwrap();
    let run = |line: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_bimetric"));
        assert!(command.args(line.split(' ')).arg("-q").current_dir(&scratch).status().unwrap().success());
    };
    let write = |name: &str, lines: Vec<String>| std::fs::write(scratch.path().join(name), lines.join("\n")).unwrap();
    let replace = |numbers: std::ops::Range<u32>| {
        write("v.jsonl", numbers.clone().map(|n| format!(r#"{{"id":"n{n}","v":[{n},1],"text":"t{n}"}}"#)).collect());
        write("e.jsonl", numbers.map(|n| format!("[{n},2,3]")).collect());
        run("insert index --replace --proxy v.jsonl --ids v.jsonl --texts v.jsonl --model large=e.jsonl");
    };
    let delete = |numbers: std::ops::Range<u32>| {
        write("ids.txt", numbers.map(|n| format!("n{n}")).collect());
        run("delete index --ids ids.txt");
    };
    replace(0..300);
    delete(10..20);
    run("compact index");
    replace(290..550);
    replace(548..551);
    delete(0..2);

    let numbers = (2..10).chain(20..290).map(|n| (n, n)).chain((290..548).map(|n| (n + 10, n)));
    let numbers = numbers.chain((548..551).map(|n| (n + 12, n)));
    let live: LiveRows = numbers.map(|(row, n)| (row, [vec![n as f32, 1.0], vec![n as f32, 2.0, 3.0]])).collect();
    let strings = ["n548", "n549", "n550", "t548", "t549", "t550"].map(String::from).to_vec();
    for directory in
        [scratch.path().join("index"), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v2/updated")]
    {
        assert!(read_updated(&directory) == (5, live.clone(), strings.clone()));
    }
}
