"""Files as NumPy, PyArrow and h5py write them."""

import csv
import json

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import ROOT

VECTORS = np.random.default_rng(0).integers(0, 100, size=(230, 5))
QUERIES = VECTORS[:7] + 1
DISTANCES = ((QUERIES[:, None] - VECTORS) ** 2).sum(axis=2)
NEAREST = np.argsort(DISTANCES, kind="stable")[:, :10]
IDS = [f"é{row:04}" for row in range(len(VECTORS))]
SAMPLES = ROOT.parent / "shared/samples"


def lists(rows, kind, value):
    flat = pa.array(np.asarray(rows, value).ravel())
    return pa.FixedSizeListArray.from_arrays(flat, len(rows[0])).cast(kind(flat.type))


def check(bimetric, base, queries, *flags, ids=None):
    bimetric("build", "--proxy", base, "--out", "index", *flags)
    lines = bimetric.search("index", "--queries", queries)
    assert [line["ids"] for line in lines] == np.array(ids or range(len(VECTORS)))[NEAREST].tolist()
    assert [line["distances"] for line in lines] == np.take_along_axis(DISTANCES, NEAREST, 1).tolist()


@pytest.mark.parametrize("kind", [pa.list_, pa.large_list, lambda value: pa.list_(value, 5)])
@pytest.mark.parametrize(("value", "codec"), [("f2", "zstd"), ("f4", "snappy"), ("f8", "gzip"), ("i1", "none")])
def test_parquet_in_a_folder_of_parts(bimetric, tmp_path, kind, value, codec):
    table = pa.table({"text": IDS[::-1], "id": IDS, "embedding": lists(VECTORS, kind, value)})
    (tmp_path / "parts").mkdir()
    for name, start, rows in (("part-9", 0, 100), ("part-10", 100, 0), ("part-11", 100, 130)):
        part = tmp_path / f"parts/{name}.PARQUET"
        pq.write_table(table.slice(start, rows), part, compression=codec, row_group_size=33)
    pq.write_table(pa.table({"v": lists(QUERIES, kind, value)}), tmp_path / "q.parquet")
    check(bimetric, "parts", "q.parquet", "--ids", "parts", ids=IDS)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"v": [[1.0, 2.0], None]}, "row 1"),
        ({"v": [[1.0, 2.0], [3.0, 4.0], [1.0, None]]}, "row 2"),
        ({"v": [[1.0, 2.0], [3.0], [4.0, 5.0, 6.0]]}, "row 1 has 1 values"),
        ({"a": [[1.0]], "b": [[2.0]]}, "--column"),
        ({"text": ["x"]}, "no column of lists"),
    ],
)
def test_parquet_that_is_no_set_of_vectors(bimetric, tmp_path, columns, message):
    pq.write_table(pa.table(columns), tmp_path / "v.parquet")
    assert message in bimetric("build", "--proxy", "v.parquet", "--out", "index", status=1)


@pytest.mark.parametrize("value", ["<f4", ">f8", "<f2", "u1"])
@pytest.mark.parametrize("storage", [{}, {"chunks": (3, 2), "compression": "gzip"}])
def test_ann_benchmarks_hdf5(bimetric, tmp_path, value, storage):
    with h5py.File(tmp_path / "set.hdf5", "w") as file:
        file.create_dataset("train", data=VECTORS.astype(value), **storage)
        file.create_dataset("test", data=QUERIES.astype(value), **storage)
        file["neighbors"], file["distances"], file["ids"] = NEAREST, np.sqrt(np.sort(DISTANCES)[:, :10]), IDS
    check(bimetric, "set.hdf5", "set.hdf5", "--ids", "set.hdf5", ids=IDS)
    rows = json.loads(bimetric("eval", "index", "--queries", "set.hdf5", "--truth", "set.hdf5", "--format", "json"))
    assert rows[0]["recall"] == 1


@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)])
def test_npy_with_ids_and_parquet_judgements(bimetric, tmp_path, version):
    for name, array in (("v", np.asfortranarray(VECTORS, ">f4")), ("q", QUERIES.astype("f8")), ("ids", np.array(IDS))):
        with (tmp_path / f"{name}.npy").open("wb") as file:
            np.lib.format.write_array(file, array, version)
    check(bimetric, "v.npy", "q.npy", "--ids", "ids.npy", ids=IDS)
    pq.write_table(pa.table({"id": range(7), "neighbors_id": NEAREST.tolist()}), tmp_path / "truth.parquet")
    labels = {"query-id": range(7), "corpus-id": [IDS[row] for row in NEAREST[:, 0]], "score": [1] * 7}
    pq.write_table(pa.table(labels), tmp_path / "qrels.parquet")
    judgements = ("--truth", "truth.parquet", "--qrels", "qrels.parquet")
    row = json.loads(bimetric("eval", "index", "--queries", "q.npy", *judgements, "--format", "json"))[0]
    assert (row["recall"], row["ndcg"]) == (1, 1)


def reference(path):
    """What the format's own library reads, or None if that is not a set of vectors."""
    if path.suffix == ".npy":
        array = np.atleast_2d(np.load(path))
        return array if (array.dtype.kind == "f" or array.itemsize == 1) and array.ndim == 2 else None
    if path.suffix == ".parquet":
        return np.array(pq.read_table(path)["embedding"].to_pylist())
    if path.suffix == ".hdf5":
        return h5py.File(path)["train"][:]
    if path.suffix == ".fvecs":
        return np.fromfile(path, "<f4").reshape(-1, 129)[:, 1:]
    return np.fromfile(path, "<f4", offset=8).reshape(-1, 128) if path.suffix in (".fbin", ".data") else None


@pytest.mark.filterwarnings("ignore:Reading `.npy`")
@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*/*")), ids=lambda path: path.name)
def test_a_sample_from_another_tool_is_read_right_or_refused_by_name(bimetric, tmp_path, path):
    expected = reference(path)
    if expected is None or not np.isfinite(expected).all():
        assert path.name in bimetric("build", "--proxy", path, "--out", "index", status=1)
        return
    np.save(tmp_path / "q.npy", np.ascontiguousarray(expected, np.float32))
    bimetric("build", "--proxy", path, "--out", "index")
    for row, line in enumerate(bimetric.search("index", "--queries", "q.npy", "-k", 1)):
        assert line["distances"] == [0] and (expected[line["ids"][0]] == expected[row]).all()


@pytest.mark.parametrize("name", ["texts.parquet", "texts.csv", "texts.tsv"])
def test_texts_come_back_as_they_were_written(bimetric, tmp_path, name):
    texts = [f' "{row}",\t;é\n\n' * (row % 4) for row in range(len(VECTORS))]
    if name.endswith("parquet"):
        pq.write_table(pa.table({"id": IDS, "text": texts}), tmp_path / name, row_group_size=33)
    else:
        with (tmp_path / name).open("w", newline="", encoding="utf-8") as file:
            dialect = "excel" if name.endswith("csv") else "excel-tab"
            csv.writer(file, dialect).writerows([("id", "text"), *zip(IDS, texts, strict=True)])
    np.save(tmp_path / "base.npy", VECTORS.astype("f4"))
    np.save(tmp_path / "q.npy", QUERIES.astype("f4"))
    bimetric("build", "--proxy", "base.npy", "--texts", name, "--out", "index")
    lines = bimetric.search("index", "--queries", "q.npy", "--show-texts")
    assert [line["texts"] for line in lines] == [[texts[row] for row in rows] for rows in NEAREST]
