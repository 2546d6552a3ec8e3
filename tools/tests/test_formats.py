"""Files as NumPy, PyArrow, safetensors and h5py write them."""

import csv
import gzip
import json
import uuid

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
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
@pytest.mark.parametrize(
    ("value", "codec"), [("f2", "zstd"), ("f4", "snappy"), ("f8", "gzip"), ("i1", "none"), ("u1", "brotli")]
)
def test_parquet_in_a_folder_of_parts(bimetric, tmp_path, kind, value, codec):
    table = pa.table({"text": IDS[::-1], "id": IDS, "embedding": lists(VECTORS, kind, value)})
    (tmp_path / "parts").mkdir()
    for name, start, rows in (("part-9", 0, 100), ("part-10", 100, 0), ("part-11", 100, 130)):
        part = tmp_path / f"parts/{name}.PARQUET"
        pq.write_table(table.slice(start, rows), part, compression=codec, row_group_size=33)
    pq.write_table(pa.table({"v": lists(QUERIES, kind, value)}), tmp_path / "q.parquet")
    check(bimetric, "parts", "q.parquet", "--ids", "parts", ids=IDS)


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("has_dictionary", [False, True])
def test_parquet_with_many_pages(bimetric, tmp_path, version, has_dictionary):
    table = pa.table({"id": IDS, "embedding": lists(VECTORS, pa.list_, "f4")})
    pages = {"data_page_version": version, "data_page_size": 64, "write_batch_size": 7, "write_page_index": True}
    pq.write_table(table, tmp_path / "v.parquet", use_dictionary=has_dictionary, **pages)
    np.save(tmp_path / "q.npy", QUERIES.astype("f4"))
    check(bimetric, "v.parquet", "q.npy", "--ids", "v.parquet", ids=IDS)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"v": [[1.0, 2.0], None]}, "row 1"),
        ({"v": [[1.0, 2.0], [3.0, 4.0], [1.0, None]]}, "row 2"),
        ({"v": [[1.0, 2.0], [3.0], [4.0, 5.0, 6.0]]}, "row 1 has 1 values"),
        ({"a": [[1.0]], "b": [[2.0]]}, "--column"),
        ({"text": ["x"], "score": [0.5]}, "no column of lists"),
    ],
)
@pytest.mark.parametrize("name", ["v.parquet", "v.arrow"])
def test_a_table_that_is_no_set_of_vectors(bimetric, tmp_path, name, columns, message):
    write_table(tmp_path / name, pa.table(columns))
    assert message in bimetric("build", "--proxy", name, "--out", "index", status=1)


def write_table(path, table, compression=None):
    if path.suffix == ".parquet":
        pq.write_table(table, path, row_group_size=100)
        return
    new_writer = pa.ipc.new_stream if path.suffix == ".arrow" else pa.ipc.new_file
    with new_writer(str(path), table.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as writer:
        writer.write_table(table, max_chunksize=100)


@pytest.mark.parametrize(("name", "compression"), [("v.arrow", None), ("v.feather", "lz4"), ("v.arrow", "zstd")])
@pytest.mark.parametrize(
    ("kind", "value", "string"),
    [
        (pa.list_, "f4", pa.string()),
        (pa.large_list, "f2", pa.large_string()),
        (lambda value: pa.list_(value, 5), "u1", pa.string_view()),
    ],
)
def test_arrow_behind_columns_of_every_layout(bimetric, tmp_path, name, compression, kind, value, string):
    rows = len(VECTORS)
    texts = [f"tëxt {row} " * (row % 5) for row in range(rows)]
    choices = pa.array([0] * rows, pa.int8())
    others = {
        "nothing": pa.nulls(rows),
        "category": pa.array(["a", None] * (rows // 2)).dictionary_encode(),
        "struct": [{"flag": True, "tags": ["x"]}] * rows,
        "map": pa.array([[("a", 1)]] * rows, pa.map_(pa.string(), pa.int32())),
        "sparse": pa.UnionArray.from_sparse(choices, [pa.array(texts)]),
        "dense": pa.UnionArray.from_dense(choices, pa.array(range(rows), pa.int32()), [pa.array(texts)]),
        "runs": pa.RunEndEncodedArray.from_arrays([rows], ["a"]),
        "list_view": pa.array([["a"]] * rows, pa.list_view(pa.string())),
    }
    wanted = {"text": pa.array(texts, string), "id": pa.array(IDS, string), "embedding": lists(VECTORS, kind, value)}
    write_table(tmp_path / name, pa.table(others | wanted), compression)
    np.save(tmp_path / "q.npy", QUERIES.astype("f4"))
    check(bimetric, name, "q.npy", "--ids", name, "--texts", name, ids=IDS)
    lines = bimetric.search("index", "--queries", "q.npy", "--show-texts")
    assert [line["texts"] for line in lines] == np.array(texts)[NEAREST].tolist()


@pytest.mark.parametrize("name", ["v.parquet", "v.feather"])
def test_a_column_for_each_dimension_with_uuids(bimetric, tmp_path, name):
    keys = [uuid.UUID(int=row << 100 | row) for row in range(len(VECTORS))]
    columns = {"title": IDS, "id": pa.array([key.bytes for key in keys], pa.uuid()), "price": VECTORS[:, 0] / 3}
    columns |= {f"dim_{8 + place}": VECTORS[:, place].astype("f4") for place in (2, 3, 4, 0, 1)}
    write_table(tmp_path / name, pa.table(columns))
    np.save(tmp_path / "q.npy", QUERIES.astype("f4"))
    check(bimetric, name, "q.npy", "--ids", name, ids=list(map(str, keys)))
    bimetric("build", "--proxy", name, "--out", "index", "--quiet")
    assert '"price" are left out' in bimetric.messages


@pytest.mark.parametrize("name", ["v.parquet", "v.arrow"])
def test_ids_of_an_unknown_type_are_not_passed_over_for_another_column(bimetric, tmp_path, name):
    write_table(tmp_path / name, pa.table({"id": pa.array([b"ab"], pa.binary(2)), "title": ["x"], "v": [[1.0]]}))
    assert 'column "id"' in bimetric("build", "--proxy", name, "--ids", name, "--out", "index", status=1)


def write_arrays(path, vectors, ids):
    if ".safetensors" in path.name:
        packed = safetensors.numpy.save({"embeddings": vectors.astype("f2"), "ids": ids})
        path.write_bytes(gzip.compress(packed) if path.suffix == ".gz" else packed)
    else:
        save = np.savez if path.stem == "plain" else np.savez_compressed
        save(path, ids=ids.astype(str), texts=ids.astype(str), embeddings=np.asfortranarray(vectors, "f4"))


@pytest.mark.parametrize("name", ["plain.npz", "packed.npz", "v.safetensors", "v.safetensors.gz"])
def test_named_arrays_are_built_from_and_inserted(bimetric, tmp_path, name):
    ids = np.arange(len(VECTORS)) + 2**60
    np.save(tmp_path / "q.npy", QUERIES.astype("f4"))
    for command, rows in ((("build", "--out"), slice(0, 200)), (("insert",), slice(200, None))):
        write_arrays(tmp_path / name, VECTORS[rows], ids[rows])
        bimetric(*command, "index", "--proxy", name, "--ids", name, *(["--texts", name] if "npz" in name else []))
    lines = bimetric.search("index", "--queries", "q.npy")
    assert [line["ids"] for line in lines] == ids[NEAREST].astype(str).tolist()


@pytest.mark.parametrize("name", ["v.npz", "v.parquet"])
def test_a_changed_value_fails_its_checksum(bimetric, tmp_path, name):
    path, rows = tmp_path / name, np.full((9, 9), 7, "f4")
    if name.endswith("npz"):
        np.savez(path, rows)
    else:
        settings = {"write_page_checksum": True, "compression": "none", "use_dictionary": False}
        pq.write_table(pa.table({"v": list(rows)}), path, **settings)
    path.write_bytes(path.read_bytes().replace(rows[0].tobytes(), bytes(36), 1))
    assert "checksum" in bimetric("build", "--proxy", name, "--out", "index", status=1)


def test_vectordbbench_has_shuffled_rows_and_a_truth_of_ids(bimetric, tmp_path):
    order = np.random.default_rng(1).permutation(len(VECTORS))
    pq.write_table(pa.table({"id": order, "emb": lists(VECTORS[order], pa.list_, "f4")}), tmp_path / "train.parquet")
    pq.write_table(pa.table({"id": range(7), "emb": lists(QUERIES, pa.list_, "f4")}), tmp_path / "test.parquet")
    truth = {"id": range(6, -1, -1), "neighbors_id": NEAREST[::-1].tolist()}
    pq.write_table(pa.table(truth), tmp_path / "neighbors.parquet")
    evaluate = ("eval", "index", "--queries", "test.parquet", "--truth", "neighbors.parquet", "--format", "json")
    bimetric("build", "--proxy", "train.parquet", "--id-column", "id", "--out", "index")
    assert json.loads(bimetric(*evaluate))[0]["recall"] == 1
    bimetric("build", "--proxy", "train.parquet", "--out", "index")
    bimetric(*evaluate)
    assert "--id-column id" in bimetric.messages


def test_the_distance_of_an_ann_benchmarks_file_is_the_default_metric(bimetric, tmp_path):
    with h5py.File(tmp_path / "set.hdf5", "w") as file:
        file["train"], file.attrs["distance"] = VECTORS.astype("f4"), "angular"
    for flags, metric in (([], "cosine"), (["--metric=l2"], "l2")):
        bimetric("build", "--proxy", "set.hdf5", "--out", "index", *flags)
        assert "metric cosine" in bimetric.messages
        assert json.loads(bimetric("info", "index", "--json"))["metric"] == metric


def test_hdf5_with_tall_chunks_in_a_group_and_padded_ids(bimetric, tmp_path):
    with h5py.File(tmp_path / "v.h5", "w") as file:
        tall = {"chunks": (300_000, 2), "maxshape": (None, 5), "compression": "gzip"}
        file.create_dataset("model/vectors", data=VECTORS.astype("f4"), **tall)
        file["names"] = np.char.encode([name * (1 + row % 2) for row, name in enumerate(IDS)])
    np.save(tmp_path / "q.npy", QUERIES.astype("f4"))
    ids = [name * (1 + row % 2) for row, name in enumerate(IDS)]
    check(bimetric, "v.h5", "q.npy", "--column", "model/vectors", "--ids", "v.h5", ids=ids)


@pytest.mark.parametrize("value", ["<f4", ">f8", "<f2", "u1"])
@pytest.mark.parametrize(
    ("version", "storage"),
    [
        ("earliest", {}),
        ("earliest", {"chunks": (3, 2), "compression": "gzip"}),
        ("earliest", {"compression": "lzf", "shuffle": True, "fletcher32": True}),
        ("latest", {"chunks": (3, 2), "compression": "gzip"}),
        ("latest", {"chunks": (3, 2), "compression": "gzip", "maxshape": (None, 5)}),
        ("latest", {"chunks": (3, 2), "compression": "lzf", "maxshape": (None, None)}),
    ],
)
def test_ann_benchmarks_hdf5(bimetric, tmp_path, value, version, storage):
    with h5py.File(tmp_path / "set.hdf5", "w", libver=version) as file:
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
    labels = {"query-id": range(7), "corpus-id": [IDS[row] for row in NEAREST[:, 0]], "score": [1.0] * 7}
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
