"""Against trec_eval's NDCG, and DiskANN's own files. DISKANN_PYTHON names a Python that has diskannpy."""

import json
import os
import subprocess

import numpy as np
import pytest
import pytrec_eval
from conftest import ROOT

RANDOM = np.random.default_rng(0)
DISKANN_SAMPLES = ROOT.parent / "shared/samples/diskann"


def test_ndcg_equals_trec_eval_on_a_trec_run(bimetric, tmp_path):
    # Few distinct values, so that many distances tie.
    np.save(tmp_path / "v.npy", RANDOM.integers(0, 4, (200, 3), np.uint8))
    np.save(tmp_path / "q.npy", RANDOM.integers(0, 4, (30, 3), np.uint8))
    qrels = {
        str(query): {str(row): int(RANDOM.integers(0, 4)) for row in RANDOM.choice(200, 60, replace=False)}
        for query in range(25)
    }
    lines = [f"{query} 0 {row} {grade}\n" for query, grades in qrels.items() for row, grade in grades.items()]
    (tmp_path / "qrels.txt").write_text("".join(lines))
    bimetric("build", "--proxy", "v.npy", "--out", "index")
    run = pytrec_eval.parse_run(bimetric("search", "index", "--queries", "q.npy", "--format", "trec").splitlines())
    theirs = pytrec_eval.RelevanceEvaluator(qrels, {"ndcg_cut_10"}).evaluate(run)
    ours = json.loads(bimetric("eval", "index", "--queries", "q.npy", "--qrels", "qrels.txt", "--format", "json"))
    assert ours[0]["ndcg"] == pytest.approx(np.mean([query["ndcg_cut_10"] for query in theirs.values()]), abs=1e-9)


def check_imported(bimetric, base, metric):
    bimetric("verify", "index")
    queries = base[:20].astype(np.float32) + 1
    np.save(bimetric.directory / "q.npy", queries)
    exact = -queries @ base.T if metric == "mips" else ((queries[:, None] - base) ** 2).sum(axis=2)
    found = [line["distances"] for line in bimetric.search("index", "--queries", "q.npy", "--list", 150)]
    np.testing.assert_allclose(found, np.sort(exact)[:, :10], rtol=1e-4)


@pytest.mark.skipif("DISKANN_PYTHON" not in os.environ, reason="needs diskannpy")
@pytest.mark.parametrize(
    ("kind", "value", "metric", "dim"),
    [("disk", "u1", "l2", 16), ("disk", "f4", "mips", 16), ("disk", "f4", "l2", 1100), ("memory", "i1", "l2", 16)],
)
def test_an_index_from_diskannpy_imports(bimetric, tmp_path, kind, value, metric, dim):
    base = RANDOM.integers(0, 100, (400, dim)).astype(value)
    np.save(tmp_path / "base.npy", base)
    memory = ", search_memory_maximum=2e-6, build_memory_maximum=1" if kind == "disk" else ""
    call = f"build_{kind}_index(numpy.load('base.npy'), '{metric}', '.', 40, 20, num_threads=1{memory})"
    command = [os.environ["DISKANN_PYTHON"], "-c", f"import diskannpy, numpy; diskannpy.{call}"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    file, dtype = "ann_disk.index" if kind == "disk" else "ann", {"u1": ["--dtype=u8"], "i1": ["--dtype=i8"], "f4": []}
    if dtype[value]:
        assert "--dtype" in bimetric("import", file, "--out", "index", status=1)
    bimetric("import", file, "--out", "index", *dtype[value])
    check_imported(bimetric, base, metric)


@pytest.mark.parametrize("path", sorted(DISKANN_SAMPLES.glob("*index*[x2]")), ids=lambda path: path.name)
def test_a_sample_from_diskann_imports(bimetric, path):
    vectors = DISKANN_SAMPLES / "siftsmall_learn_256pts.fbin"
    bimetric("import", path, "--out", "index", *(["--proxy", vectors] if path.name.endswith("mem.index") else []))
    check_imported(bimetric, np.fromfile(vectors, "<f4", offset=8).reshape(-1, 128), "l2")
