#!/usr/bin/env bash
# Installs the last commit in each way that users can, outside the checkout, and runs the demo. It needs maturin.
# Each way compiles everything. To save time, set CARGO_TARGET_DIR, and CARGO_PROFILE_RELEASE_OPT_LEVEL=0.
set -euo pipefail
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone -q "$(dirname "$0")/.." "$work/clone"
cd "$work"

demo() { "$work/$1/bin/bimetric" demo | tail -n 1 | sed "s/^/$1:/"; }

with_pip() {
    python3 -m venv "$1"
    "$1/bin/pip" install -q --no-cache-dir "$2"
    "$1/bin/python" -c "import bimetric"
    demo "$1"
}

(cd clone && maturin sdist --out ../dist && maturin build --release --out ../dist)
with_pip wheel dist/*.whl
with_pip sdist dist/*.tar.gz
with_pip git-url "git+file://$work/clone"
with_pip folder clone/tools/python

cargo package --manifest-path clone/Cargo.toml --target-dir packaged --no-verify -q
tar -xf packaged/package/bimetric-*.crate
cargo install -q --locked --path bimetric-*/ --root crate && demo crate
cargo install -q --locked --git "file://$work/clone" --root cargo-git bimetric && demo cargo-git
