//! What the targets share.

use std::path::Path;
use std::sync::{LazyLock, Once};

use bimetric::input::{ReadOptions, open_ids, open_texts, open_vectors, read_qrels, read_truth};

pub const SECTOR: usize = 4096;

pub static DIRECTORY: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());

/// Makes a sector's checksum right for its bytes.
pub fn reseal(file: &mut [u8], sector: usize) {
    let (start, end) = (sector * SECTOR, (sector + 1) * SECTOR - 4);
    let covered = [&file[start..end], &file[24..32], &(sector as u64).to_le_bytes()].concat();
    file[end..][..4].copy_from_slice(&crc32fast::hash(&covered).to_le_bytes());
}

/// Reads a file as each kind of input. The first byte of `data` chooses its name.
pub fn read_as_everything(names: &[&str], data: &[u8]) {
    let [choice, contents @ ..] = data else { return };
    let path = DIRECTORY.path().join(names[usize::from(choice & 127) % names.len()]);
    let mut options = ReadOptions::default();
    options.element = (choice >> 7 == 1).then_some(bimetric::Element::Bf16);
    std::fs::write(&path, contents).unwrap();
    let _ = open_vectors(&[&path], &options).and_then(|mut vectors| bimetric::read_all(&mut *vectors));
    let _ = open_ids(&[&path], &options).and_then(|mut ids| ids.try_for_each(|id| id.map(drop)));
    let _ = open_texts(&[&path], &options).and_then(|mut texts| texts.try_for_each(|text| text.map(drop)));
    let _ = (read_truth(&path), read_qrels(&path));
}

/// libFuzzer stops at any panic, but the library turns those of other crates' parsers into errors.
pub fn let_other_crates_panic() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let stop = std::panic::take_hook();
        let own_source = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("src");
        std::panic::set_hook(Box::new(move |panic| {
            if panic.location().is_some_and(|place| Path::new(place.file()).starts_with(&own_source)) {
                stop(panic);
            }
        }));
    });
}
