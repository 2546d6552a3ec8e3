//! Both DiskANN layouts, with the fields that state the file's length made right. What imports must verify.

#![no_main]

use bimetric::input::{ImportOptions, import};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [choice, rows, rest @ ..] = data else { return };
    let (header, body) = rest.split_at(rest.len().min(6));
    // Bytes become small words, as most of a real file's are.
    let words = |bytes: &[u8], width: usize| {
        bytes.iter().flat_map(|&b| u64::from(b).to_le_bytes().into_iter().take(width)).collect::<Vec<u8>>()
    };
    let mut file =
        if choice & 1 == 0 { [vec![0; 8], words(rest, 4)].concat() } else { words(&[&[9], header].concat(), 8) };
    let mut length_at = 0;
    if choice & 1 == 1 {
        file.resize(4096, 0);
        file.extend(words(body, 4));
        file.resize(file.len().next_multiple_of(4096), 0);
        (file[4], length_at) = (1, 72);
    }
    let length = (file.len() as u64).to_le_bytes();
    file[length_at..][..8].copy_from_slice(&length);

    let (directory, mut options) = (tempfile::tempdir().unwrap(), ImportOptions::default());
    let [graph, vectors, out] = ["ann", "ann.data", "out"].map(|name| directory.path().join(name));
    options.element = (choice & 2 != 0).then_some(bimetric::Element::U8);
    std::fs::write(&graph, file).unwrap();
    std::fs::write(
        vectors,
        [words(&[*rows, 1], 4), words(&Vec::from_iter(0..*rows), if choice & 2 != 0 { 1 } else { 4 })].concat(),
    )
    .unwrap();
    if import(&out, graph, None, &options, &Default::default()).is_ok() {
        bimetric::verify(out, &Default::default()).unwrap();
    }
});
