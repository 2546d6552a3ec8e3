//! DiskANN's two layouts, written here from their description. `tools/tests` imports what `diskannpy` writes.

use bimetric::input::{ImportOptions, import};
use bimetric::{Index, Metric, Resources};

use crate::support::*;

const ROWS: usize = 600;
const DEGREE: usize = 12;

fn links(base: &Set, row: usize) -> Vec<u8> {
    let nearest = base.nearest(Metric::L2, base.row(row), DEGREE, |other| other as usize != row);
    [DEGREE as u32].into_iter().chain(nearest.iter().map(|near| near.1)).flat_map(u32::to_le_bytes).collect()
}

fn memory_graph(base: &Set) -> Vec<u8> {
    let nodes: Vec<u8> = (0..ROWS).flat_map(|row| links(base, row)).collect();
    [[24 + nodes.len() as u64, DEGREE as u64 | 5 << 32, 0].map(u64::to_le_bytes).concat(), nodes].concat()
}

fn disk_index(base: &Set) -> Vec<u8> {
    let nodes: Vec<Vec<u8>> =
        (0..ROWS).map(|row| [base.slice(row..row + 1).bytes(), links(base, row)].concat()).collect();
    let per_sector = 4096 / nodes[0].len();
    let words =
        [9 | 1 << 32, ROWS, base.dim, 5, nodes[0].len(), per_sector, 0, 0, 0, 4096 * (1 + ROWS.div_ceil(per_sector))];
    let sectors = [words.map(|word| (word as u64).to_le_bytes()).concat()]
        .into_iter()
        .chain(nodes.chunks(per_sector).map(<[_]>::concat));
    sectors.flat_map(|sector| sector.into_iter().chain(std::iter::repeat(0)).take(4096)).collect()
}

#[test]
fn both_layouts_keep_their_vectors_and_links_and_damage_is_refused() {
    let (base, directory) = (Set::gaussian(ROWS, 6, 1), scratch());
    let (file, out) = (directory.path().join("ann"), directory.path().join("index"));
    std::fs::write(directory.path().join("ann.data"), base.fbin()).unwrap();
    for (mut bytes, a_link) in [(memory_graph(&base), 28), (disk_index(&base), 4096 * 3 + 28)] {
        let attempt = |bytes: &[u8]| {
            std::fs::write(&file, bytes).unwrap();
            import(&out, &file, ids(ROWS), &ImportOptions::default(), &Resources::default())
        };
        let info = attempt(&bytes).unwrap();
        assert_eq!((info.min_degree, info.max_degree), (DEGREE as u32, DEGREE as u32 + 1));
        assert_mentions(attempt(&bytes[..bytes.len() - 4]).unwrap_err(), &["not a whole DiskANN index"]);
        bytes[a_link + 3] = 9;
        assert_mentions(attempt(&bytes).unwrap_err(), &["impossible links"]);

        bimetric::verify(&out, &Resources::default()).unwrap();
        let index = Index::open(&out).unwrap();
        assert_eq!(index.vectors(&(0..ROWS as u32).collect::<Vec<_>>()).unwrap().concat(), base.values);
        assert!(base.plain_recall(&index, Metric::L2, &Set::gaussian(20, 6, 2), &options(|_| ())) >= 0.99);
    }
}
