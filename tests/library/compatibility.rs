//! Indexes written by each released format version. They are never regenerated: `tests/fixtures/README.md`.

use std::path::Path;

use bimetric::{Index, Query, Resources};
use serde_json::Value;

use crate::support::*;

#[test]
fn version_1_opens_whole_and_gives_its_answers() {
    opens_whole_and_gives_its_answers(1);
}

#[test]
fn version_2_opens_whole_and_gives_its_answers() {
    opens_whole_and_gives_its_answers(2);
}

#[test]
fn version_2_gives_its_texts() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v2/texts");
    bimetric::verify(&directory, &Resources::default()).unwrap();
    let texts = Index::open(directory).unwrap().texts(&Vec::from_iter(0..300)).unwrap();
    assert!(texts.into_iter().eq((0..300).map(|row| format!("tëxt {row}\n").repeat(row % 9))));
}

#[test]
fn version_2_gives_its_updates() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v2/updated");
    bimetric::verify(&directory, &Resources::default()).unwrap();
    let index = Index::open(directory).unwrap().with_model("large").unwrap();
    assert_eq!((index.version(), index.rows(), index.live_rows()), (5, 563, 539));
    let all = options(|o| (o.k, o.budget, o.with_ids, o.with_texts) = (600, 600, true, true));
    let answer = index.search(Query::new(&[0.0, 1.0]).expensive(&[0.0, 2.0, 3.0]), &all).unwrap();
    let live = || (2..10).chain(20..551);
    assert!(answer.ids.into_iter().eq(live().map(|n| format!("n{n}"))));
    assert!(answer.texts.into_iter().eq(live().map(|n| format!("t{n}"))));
    assert!(answer.hits.iter().map(|hit| hit.distance).eq(live().map(|n| (n * n) as f32)));
}

#[test]
fn version_2_gives_its_map_and_its_partial_model() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v2/models");
    assert_eq!(bimetric::verify(&directory, &Resources::default()).unwrap().files, 3);
    let [whole, partial] = ["default", "some"].map(|name| Index::open(&directory).unwrap().with_model(name).unwrap());
    let rows = Vec::from_iter(20..300);
    assert_eq!(whole.expensive_vectors(&rows).unwrap(), partial.expensive_vectors(&rows).unwrap());
    assert_eq!(partial.model().unwrap().stored_rows, Some(280));
    let answer = whole.search(Query::new(&[16.0, 7.0, 3.0]).expensive(&[160.0, 7.0]), &options(|o| o.budget = 40));
    assert_eq!(answer.unwrap().hits[0].row, 156);
}

fn opens_whole_and_gives_its_answers(version: u32) {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/v{version}"));
    let expected: Value = serde_json::from_slice(&std::fs::read(root.join("expected.json")).unwrap()).unwrap();
    let numbers = |value: &Value| serde_json::from_value::<Vec<f32>>(value.clone()).unwrap();
    for name in ["codes-in-ram", "codes-on-disk", "cover-tree", "pca"] {
        assert_eq!(bimetric::verify(root.join(name), &Resources::default()).unwrap().files, 2);
        let index = Index::open(root.join(name)).unwrap().with_model("default").unwrap();
        assert_eq!(index.info()[0].format_version, version);
        let cases = expected[name].as_array().unwrap();
        for (case, list) in cases.iter().flat_map(|case| [(case, Some(20)), (case, None)]) {
            let (proxy, expensive) = (numbers(&case["proxy"]), case.get("expensive").map(numbers));
            let query = expensive.as_ref().map_or(Query::new(&proxy), |vector| Query::new(&proxy).expensive(vector));
            let hits = index.search(query, &options(|o| (o.k, o.list, o.epsilon) = (5, list, 0.0))).unwrap().hits;
            assert_eq!(
                Value::from(index.ids(&hits.iter().map(|hit| hit.row).collect::<Vec<_>>()).unwrap()),
                case["ids"],
                "{name}"
            );
            assert!(
                hits.iter()
                    .zip(numbers(&case["distances"]))
                    .all(|(hit, distance)| (hit.distance - distance).abs() < 1e-3),
                "{name}"
            );
        }
    }
}
