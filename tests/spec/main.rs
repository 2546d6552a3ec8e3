//! Reads what the program writes with `format-spec/` alone. Nothing here uses the crate's code.

mod bucket;
mod models;
mod updates;

use std::path::Path;
use std::process::Command;

const ROWS: usize = 700;

fn word(bytes: &[u8], at: usize) -> usize {
    u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap()) as usize
}

fn words(bytes: &[u8]) -> Vec<usize> {
    bytes.chunks(4).map(|bytes| word(bytes, 0)).collect()
}

fn floats(bytes: &[u8]) -> Vec<f32> {
    words(bytes).into_iter().map(|bits| f32::from_bits(bits as u32)).collect()
}

fn squared_gap(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum()
}

/// The checked payloads of a file, handed out section by section.
struct Sectors {
    header: Vec<u8>,
    rest: std::vec::IntoIter<Vec<u8>>,
}

impl Sectors {
    fn open(path: &Path, magic: &[u8], version: usize) -> Self {
        let file = std::fs::read(path).unwrap();
        assert_eq!((&file[..8], word(&file, 8), word(&file, 32) * 4096), (magic, version, file.len()));
        let checked = |(number, sector): (u64, &[u8])| {
            assert_eq!(
                crc32fast::hash(&[&sector[..4092], &file[24..32], &number.to_le_bytes()].concat()) as usize,
                word(sector, 4092)
            );
            sector[..4092].to_vec()
        };
        let mut rest = (0..).zip(file.chunks(4096)).map(checked).collect::<Vec<_>>().into_iter();
        Self { header: rest.next().unwrap(), rest }
    }

    /// Each record, and what follows the records in each block.
    fn blocks(&mut self, count: usize, size: usize, per_block: usize, extra: usize) -> (Vec<Vec<u8>>, Vec<Vec<u8>>) {
        let per_block = if per_block > 0 { per_block } else { (4092 / size).max(1) };
        let (mut records, mut extras) = (Vec::new(), Vec::new());
        while records.len() < count {
            let block = self.rest.by_ref().take((per_block * size + extra).div_ceil(4092)).collect::<Vec<_>>().concat();
            let held = per_block.min(count - records.len());
            records.extend(block.chunks(size).take(held).map(<[u8]>::to_vec));
            extras.push(block[per_block * size..][..extra].to_vec());
            assert!(
                block[held * size..per_block * size]
                    .iter()
                    .chain(&block[per_block * size + extra..])
                    .all(|&byte| byte == 0)
            );
        }
        (records, extras)
    }

    fn table(&mut self, count: usize, size: usize) -> Vec<Vec<u8>> {
        self.blocks(count, size, 0, 0).0
    }
}

fn spans(dim: usize) -> Vec<(usize, usize)> {
    let len = dim.div_ceil(dim.div_ceil(256));
    (0..dim).step_by(len).map(|start| (start, len.min(dim - start))).collect()
}

fn codebook_bytes(dim: usize, code_bytes: usize) -> usize {
    4 * (dim + spans(dim).iter().map(|span| span.1 * span.1).sum::<usize>() + 8 * (code_bytes - 10))
}

/// A code's scale and its error.
fn lengths(code: &[u8]) -> (f32, f32) {
    let bits = u16::from_le_bytes([code[code.len() - 2], code[code.len() - 1]]);
    let float = |number: u16, steps: u16, power: i32| {
        (1.0 + f32::from(number % steps) / f32::from(steps)) * 2f32.powi(i32::from(number / steps) - power)
    };
    let scale = float(bits / 32, 32, 32);
    (scale, scale * float(bits % 32, 4, 7))
}

/// A group's record, and the codebook.
struct Group<'a> {
    record: &'a [u8],
    book: &'a [u8],
}

impl Group<'_> {
    fn centre(&self) -> Vec<f32> {
        floats(&self.record[8..])
    }

    /// Adds a code's fields to `anchor`, and checks its norm and its error against the vector that it stands for.
    fn decode(&self, code: &[u8], anchor: &[f32], original: &[f32]) -> Vec<f32> {
        let dim = original.len();
        let (fields, values) = (4 * (code.len() - 10), floats(self.book));
        let steps_at = values.len() - fields;
        let unit = 2f32.powi(i16::from_le_bytes([self.record[4], self.record[5]]).into());
        let mut vector = anchor.to_vec();
        for field in 0..fields {
            let level = f32::from(code[field / 4] >> (2 * (field % 4)) & 3) - 1.5;
            let amount = unit * lengths(code).0 * level * values[steps_at + field];
            let (axis, mut matrix) = (word(self.book, 4 * (steps_at - fields + field)), dim);
            for (start, len) in spans(dim) {
                if (start..start + len).contains(&axis) {
                    (0..len).for_each(|d| vector[start + d] += amount * values[matrix + d * len + axis - start]);
                }
                matrix += len * len;
            }
        }
        let centre = self.centre();
        let pivot = if self.record[6] == 1 { &centre } else { &values[..dim] };
        let norm = unit * unit * f32::from_bits(word(code, code.len() - 6) as u32);
        let error = squared_gap(&vector, original);
        let [of_vector, of_centre] = [&vector, &centre].map(|point| squared_gap(point, pivot));
        assert!((of_vector - of_centre - error - norm).abs() <= 1e-3 * (of_vector + of_centre));
        let storable = error.sqrt().max(unit * lengths(code).0 / 128.0);
        assert!((unit * lengths(code).1 - storable).abs() <= 0.13 * storable + 1e-5);
        // These values have a variance of 1/12, and a code keeps most of it.
        assert!(error < 0.15 * dim as f32 / 12.0);
        vector
    }
}

fn id_hash(id: &str) -> u64 {
    let hash = id.bytes().fold(0xcbf2_9ce4_8422_2325_u64, |h, b| (h ^ u64::from(b)).wrapping_mul(0x100_0000_01b3));
    (0..2).fold(hash, |h, _| (h ^ (h >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

fn text_of(row: usize) -> String {
    format!("tëxt {row}\n").repeat(row % 9)
}

fn stored_text(place: &[u8], packs: &[u8]) -> Vec<u8> {
    let pack = miniz_oxide::inflate::decompress_to_vec(&packs[word(place, 0)..][..word(place, 8)]).unwrap();
    let rank = u16::from_le_bytes([place[12], place[13]]);
    let start = (0..rank).fold(0, |start, _| start + 4 + word(&pack, start));
    assert!(start < 8192);
    pack[start + 4..][..word(&pack, start)].to_vec()
}

struct Graph {
    header: Vec<u8>,
    /// By position.
    vectors: Vec<Vec<f32>>,
    links: Vec<Vec<usize>>,
}

/// Builds from seeded vectors, reads every section back and compares it with the input.
fn build_and_read(input_dim: usize, flags: &[&str]) -> Graph {
    let (directory, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let input: Vec<Vec<f32>> = (0..ROWS).map(|_| (0..input_dim).map(|_| random.f32()).collect()).collect();
    let line = |row: usize| serde_json::json!({ "id": format!("näme {row}"), "v": input[row], "text": text_of(row) });
    let lines = (0..ROWS).map(|row| format!("{}\n", line(row)));
    std::fs::write(directory.path().join("v.jsonl"), lines.collect::<String>()).unwrap();
    for arguments in [
        [&["build", "--proxy", "v.jsonl", "--ids", "v.jsonl", "--out", "."], flags].concat(),
        vec!["attach", ".", "--vectors", "v.jsonl"],
    ] {
        assert!(
            Command::new(env!("CARGO_BIN_EXE_bimetric"))
                .args(arguments)
                .arg("-q")
                .current_dir(&directory)
                .status()
                .unwrap()
                .success()
        );
    }

    let mut file = Sectors::open(&directory.path().join("graph.bim"), b"BIMGRAPH", 2);
    let header = file.header.clone();
    let [features, rows, dim, slots, code_bytes, coded, entries, source_dim, group_count, text_sectors] =
        [12, 40, 48, 56, 64, 72, 76, 80, 84, 88].map(|at| word(&header, at));
    let [district_count, id_bytes, per_block] = [540, 544, 548].map(|at| word(&header, at));
    assert_eq!((rows, header[52], header[53], features & 1), (ROWS, 0, 0, 1));
    let book = file.table(codebook_bytes(dim, code_bytes), 1).concat();
    let projection = floats(&file.table(if features & 8 != 0 { 4 * source_dim * dim } else { 0 }, 1).concat());
    let groups = file.table(group_count, 8 + 4 * dim);
    let [district_codes, entry_codes, codes] =
        [district_count, entries, rows].map(|count| file.table(count, code_bytes));
    let extra = if features & 2 != 0 { 4 + coded * (4 + code_bytes) } else { 0 };
    let (nodes, beside) = file.blocks(rows, 8 + 4 * dim + 4 * slots + id_bytes, per_block, extra);
    let (positions, places) = (words(&file.table(rows, 4).concat()), file.table(rows, 8));
    let (lookup, text) = (file.table(rows.div_ceil(255), 4092), file.table(text_sectors, 4092));
    let text_places = file.table(if features & 16 != 0 { rows } else { 0 }, 14);
    let packs = file.table(word(&header, 552), 1).concat();
    assert_eq!((file.rest.len(), text_places.is_empty()), (0, !flags.contains(&"--texts")));
    for (row, place) in text_places.iter().enumerate() {
        assert_eq!(stored_text(place, &packs), text_of(row).as_bytes());
    }
    let mut model = Sectors::open(&directory.path().join("default.model"), b"BIMMODEL", 1);
    assert_eq!((word(&model.header, 48), &model.header[56..64]), (input_dim, &header[24..32]));
    let full = model.table(rows, 4 * input_dim);

    let vectors: Vec<Vec<f32>> = nodes.iter().map(|node| floats(&node[8..][..4 * dim])).collect();
    for (row, &position) in positions.iter().enumerate() {
        let proxy: Vec<f32> = match projection.is_empty() {
            true => input[row][..dim].to_vec(),
            false => {
                (0..dim).map(|axis| (0..input_dim).map(|d| input[row][d] * projection[d * dim + axis]).sum()).collect()
            }
        };
        assert_eq!((word(&nodes[position], 0), word(&codes[position], code_bytes - 10)), (row, row));
        assert!(squared_gap(&vectors[position], &proxy) < 1e-9 && floats(&full[position]) == input[row]);

        let (id, [sector, place]) = (format!("näme {row}"), [0, 4].map(|at| word(&places[row], at)));
        assert_eq!(&text[sector][place & 0xffff..][..place >> 16], id.as_bytes());
        let slot = &nodes[position][8 + 4 * dim + 4 * slots..];
        assert_eq!(&slot[1..][..slot[0].into()], id.as_bytes());
        let record = words(&lookup[((u128::from(id_hash(&id)) * lookup.len() as u128) >> 64) as usize]);
        assert!(record[1..].chunks(2).take(record[0]).any(|entry| entry == [id_hash(&id) as u32 as usize, row]));
    }
    let firsts_of = |codes: &[Vec<u8>]| -> Vec<usize> {
        codes.iter().map(|code| word(code, code_bytes - 10)).chain([rows]).collect()
    };
    let (district_firsts, firsts) = (firsts_of(&district_codes), firsts_of(&entry_codes));
    assert!(firsts[0] == 0 && (entries > 1 || header[54] == 4) && firsts.is_sorted_by(|a, b| a < b));
    assert!(groups.iter().all(|record| district_firsts.contains(&word(record, 0))));
    assert!(district_firsts.iter().all(|first| firsts.contains(first)));
    let decode_centre = |code: &[u8], bounds: &[usize]| {
        let group = Group { record: groups.iter().rfind(|record| word(record, 0) <= bounds[0]).unwrap(), book: &book };
        let members = &vectors[bounds[0]..bounds[1]];
        // A centre is the mean of at most 256 evenly spaced rows.
        let sampled = members.iter().step_by(members.len().div_ceil(256));
        let mean_at = |d: usize| sampled.clone().map(|vector| vector[d]).sum::<f32>() / sampled.len() as f32;
        (group.decode(code, &group.centre(), &(0..dim).map(mean_at).collect::<Vec<f32>>()), group)
    };
    for (code, bounds) in district_codes.iter().zip(district_firsts.windows(2)) {
        decode_centre(code, bounds);
    }
    for (code, bounds) in entry_codes.iter().zip(firsts.windows(2)) {
        let (entry, group) = decode_centre(code, bounds);
        for position in bounds[0]..bounds[1] {
            group.decode(&codes[position], &entry, &vectors[position]);
        }
    }
    let misses = floats(&header[156..540]);
    let is_curve = |curve: &[f32]| curve.is_sorted_by(|a, b| 1.0 >= *a && a >= b && *b > 0.0);
    assert_eq!([word(&header, 136) > 0, misses.chunks(16).all(is_curve)], [header[54] != 4; 2]);
    for block in beside.iter().filter(|block| !block.is_empty()) {
        let stored = block[4 + 4 * coded..].chunks(code_bytes);
        assert!(
            word(block, 0) > 0
                && words(&block[4..][..4 * word(block, 0)]).into_iter().zip(stored).all(|(at, code)| codes[at] == code)
        );
    }
    Graph {
        links: nodes.iter().map(|node| words(&node[8 + 4 * dim..][..4 * word(node, 4)])).collect(),
        header,
        vectors,
    }
}

#[test]
fn every_section_is_as_specified_and_every_node_is_reachable() {
    for (dim, flags) in [
        (9, &["--texts", "v.jsonl"][..]),
        (20, &["--codes-on-disk"]),
        (1030, &[]),
        (30, &["--derive", "pca:7"]),
        (30, &["--derive", "prefix:7"]),
    ] {
        let graph = build_and_read(dim, flags);
        let (mut reached, mut stack) = (vec![false; ROWS], vec![word(&graph.header, 60)]);
        while let Some(position) = stack.pop() {
            stack.extend(graph.links[position].iter().filter(|&&link| !std::mem::replace(&mut reached[link], true)));
        }
        assert!(reached.iter().all(|&reached| reached));
        assert_eq!(graph.links.iter().map(Vec::len).sum::<usize>(), word(&graph.header, 96));
    }
}

#[test]
fn the_exact_graph_is_alpha_shortcut_reachable_by_true_distance() {
    let graph = build_and_read(3, &["--graph", "exact", "--alpha", "2"]);
    let gap = |a: usize, b: usize| squared_gap(&graph.vectors[a], &graph.vectors[b]).sqrt();
    for (from, to) in (0..ROWS).flat_map(|from| (0..ROWS).map(move |to| (from, to))).filter(|(from, to)| from != to) {
        assert!(graph.links[from].iter().any(|&link| 2.0 * gap(link, to) <= gap(from, to) * 1.0001));
    }
    assert!(word(&graph.header, 108) < ROWS / 4);
}

#[test]
fn each_level_of_a_cover_tree_covers_the_next_and_is_separated() {
    let graph = build_and_read(3, &["--graph", "cover-tree", "--tree-t", "3"]);
    let gap = |a: usize, b: usize| squared_gap(&graph.vectors[a], &graph.vectors[b]).sqrt();
    let level = |node: usize| graph.links[node][0] as u32 as i32;
    let radius = |level: i32| 2f32.powi(level) / 3.0;
    for node in 0..ROWS {
        for child in (graph.links[node][1]..).take(graph.links[node][2]) {
            assert!(level(child) < level(node) && gap(node, child) <= radius(level(child) + 1) * 1.0001);
        }
        assert!((0..node).all(|other| gap(node, other) * 1.0001 > radius(level(node).min(level(other)))));
    }
}
