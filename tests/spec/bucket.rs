//! The catalog of an index in a bucket. `tests/library/buckets.rs` checks that `copy` still writes this one.

use std::path::Path;

use crate::updates::Fields;
use crate::word;

#[test]
fn a_catalog_lists_every_file_of_the_directory() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let read = |path: String| std::fs::read(fixtures.join(path)).unwrap();
    let catalog = read("bucket-1/catalog.bim".into());
    assert_eq!(crc32fast::hash(&catalog[..catalog.len() - 4]) as usize, word(&catalog, catalog.len() - 4));
    let mut fields = Fields(&catalog);
    assert_eq!((fields.bytes(8), fields.number(4), fields.number(8)), (&b"BIMCATLG"[..], 1, 1));
    let files = fields.number(4) as usize;
    assert_eq!(files, fixtures.join("v2/updated").read_dir().unwrap().count());
    for _ in 0..files {
        let name = str::from_utf8(fields.counted()).unwrap();
        let [generation, identity, len] = [8; 3].map(|len| fields.number(len));
        let (front, original) = (fields.counted(), read(format!("v2/updated/{name}")));
        assert_eq!(len as usize, original.len());
        if generation > 0 {
            assert!(front == &original[..4096]);
            assert!(read(format!("bucket-1/objects/{generation}-{identity:016x}.bim")) == original);
        } else {
            // A copy's manifest differs in the version that its log must reach.
            assert!(front == original || name == "graph.bim" && front.starts_with(b"BIMGRAPH"));
        }
    }
    assert_eq!((fields.number(4), fields.0.len()), (0, 4));
}
