//! Imports point one way, and name the module that owns the item.

use std::path::{Path, PathBuf};

/// Each may use those before it. `cli` is a crate of its own, so it can use the public API only.
const LAYERS: [&str; 11] =
    ["base", "vector", "format", "storage", "job", "segment", "search", "index", "write", "input", "eval"];

fn files_in(directory: &Path) -> Vec<PathBuf> {
    let entries = directory.read_dir().unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

/// The lines of a file in `layer` that reach up, or through `lib.rs`. The file's module is `depth` below the root.
fn offences<'a>(layer: &str, depth: usize, source: &'a str) -> Vec<&'a str> {
    let allowed = &LAYERS[..=LAYERS.iter().position(|known| *known == layer).unwrap()];
    let is_allowed = |path: &str| allowed.iter().any(|layer| path.starts_with(&format!("{layer}::")));
    let mut way_to_root = "super::".repeat(depth);
    let mut found = Vec::new();
    for line in source.lines().map(str::trim).filter(|line| !line.starts_with("//")) {
        if line == "mod tests {" {
            way_to_root += "super::";
        }
        let code = line.replace("pub(in crate::", "");
        if code.contains(&way_to_root) || !code.split("crate::").skip(1).all(is_allowed) {
            found.push(line);
        }
    }
    found
}

#[test]
fn every_layer_uses_only_those_before_it() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for file in files_in(&source) {
        let path = file.strip_prefix(&source).unwrap();
        let layer = path.iter().next().unwrap().to_str().unwrap();
        if ["lib.rs", "main.rs", "cli"].contains(&layer) {
            continue;
        }
        assert!(LAYERS.contains(&layer), "{} is in no layer", path.display());
        let depth = path.iter().count() - usize::from(path.ends_with("mod.rs"));
        let text = std::fs::read_to_string(&file).unwrap();
        assert_eq!(offences(layer, depth, &text), [""; 0], "in {}", path.display());
    }
}

#[test]
fn each_way_around_the_rule_is_caught() {
    for line in ["use crate::index::Index;", "use crate::Index;", "use crate::{base, index};", "super::super::Index"] {
        assert_eq!(offences("search", 2, line), [line]);
    }
    assert!(offences("search", 2, "use crate::segment::Row;\nuse super::walk;\n/// [`crate::Index`]").is_empty());
}
