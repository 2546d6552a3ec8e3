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


def check_imported(bimetric, base, metric, tags=None):
    bimetric("verify", "index")
    base = base.astype(np.float64)
    queries = base[:20] + 1
    np.save(bimetric.directory / "q.npy", queries)
    lengths = np.outer(np.linalg.norm(queries, axis=1), np.linalg.norm(base, axis=1))
    exact = {
        "l2": ((queries[:, None] - base) ** 2).sum(axis=2),
        "mips": -queries @ base.T,
        "cosine": 1 - queries @ base.T / lengths,
    }[metric]
    lines = bimetric.search("index", "--queries", "q.npy", "--list", 150)
    np.testing.assert_allclose([line["distances"] for line in lines], np.sort(exact)[:, :10], rtol=1e-4, atol=1e-6)
    if tags is not None:
        assert [line["ids"][0] for line in lines] == tags[exact.argmin(axis=1)].astype(str).tolist()


def run_diskannpy(directory, base, call):
    np.save(directory / "base.npy", base)
    script = f"import diskannpy, numpy; base = numpy.load('base.npy'); diskannpy.{call}"
    subprocess.run([os.environ["DISKANN_PYTHON"], "-c", script], cwd=directory, check=True, capture_output=True)


@pytest.mark.skipif("DISKANN_PYTHON" not in os.environ, reason="needs diskannpy")
@pytest.mark.parametrize(
    ("kind", "value", "metric", "dim"),
    [("disk", "u1", "l2", 16), ("disk", "f4", "mips", 16), ("disk", "f4", "l2", 1100), ("memory", "i1", "l2", 16)],
)
def test_an_index_from_diskannpy_imports(bimetric, tmp_path, kind, value, metric, dim):
    base = RANDOM.integers(0, 100, (400, dim)).astype(value)
    memory = ", search_memory_maximum=2e-6, build_memory_maximum=1" if kind == "disk" else ""
    run_diskannpy(tmp_path, base, f"build_{kind}_index(base, '{metric}', '.', 40, 20, num_threads=1{memory})")
    file, dtype = "ann_disk.index" if kind == "disk" else "ann", {"u1": ["--dtype=u8"], "i1": ["--dtype=i8"], "f4": []}
    bimetric("import", file, "--out", "index")
    check_imported(bimetric, base, metric)

    (tmp_path / "ann_metadata.bin").unlink()
    if dtype[value]:
        assert "--dtype" in bimetric("import", file, "--out", "index", status=1)
    bimetric("import", file, "--out", "index", *dtype[value])
    check_imported(bimetric, base, metric)


@pytest.mark.skipif("DISKANN_PYTHON" not in os.environ, reason="needs diskannpy")
@pytest.mark.parametrize("metric", ["mips", "cosine"])
def test_an_imported_graph_keeps_its_metric_and_its_tags(bimetric, tmp_path, metric):
    base = RANDOM.integers(0, 100, (400, 16)).astype("f4")
    tags = "numpy.arange(1000, 1400, dtype='u4')"
    run_diskannpy(tmp_path, base, f"build_memory_index(base, '{metric}', '.', 40, 20, num_threads=1, tags={tags})")
    bimetric("import", "ann", "--out", "index")
    check_imported(bimetric, base, metric, np.arange(1000, 1400))


@pytest.mark.parametrize("path", sorted(DISKANN_SAMPLES.glob("*index*[x2]")), ids=lambda path: path.name)
def test_a_sample_from_diskann_imports(bimetric, path):
    vectors = DISKANN_SAMPLES / "siftsmall_learn_256pts.fbin"
    bimetric("import", path, "--out", "index", *(["--proxy", vectors] if path.name.endswith("mem.index") else []))
    check_imported(bimetric, np.fromfile(vectors, "<f4", offset=8).reshape(-1, 128), "l2")
