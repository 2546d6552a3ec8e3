"""Writes small valid files into corpus/, for the targets `inputs` and `tables` to start from.

Each starts with the place of its name in the target's list. It needs NumPy, PyArrow, h5py and safetensors.
"""

import gzip
import io
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import safetensors.numpy

VECTORS = np.arange(12, dtype="f4").reshape(4, 3) / 2
IDS = ["a", "b", "a longer id, with a comma", "é"]


def written(write: Callable[..., object], *arguments: object, **options: object) -> bytes:
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def inputs() -> Iterator[tuple[int, bytes]]:
    table = b'Title\nid,x,y\n"a\nb",1.5,2\nc,3,4\n'
    array = written(np.save, np.asfortranarray(VECTORS))
    yield from [(0, np.array(VECTORS.shape, "u4").tobytes() + VECTORS.tobytes()), (8, array), (9, table)]
    yield from [(8, written(np.save, np.array(IDS))), (9, b'id,v\na,"{1,2}"\n'), (10, b"q 0 a,b 1\nq 0 c 2\n")]
    yield from [(11, b'{"id": "a", "text": "t", "v": [1, 2]}\n'), (13, b'[{"id": 1, "v": [1, 2]}, [3, 4]]')]
    yield from [(14, b"2 2\na 0.5 1\n, 2 3\n"), (15, b"query-id\tcorpus-id\tscore\nq\ta\t1\n")]
    yield from [(16, gzip.compress(table)), (17, pa.compress(array, "zstd", asbytes=True))]
    yield 18, safetensors.numpy.save({"v": VECTORS, "ids": np.arange(4)})


def write_arrow(file: io.BytesIO, table: pa.Table, compression: str | None) -> None:
    new_writer = pa.ipc.new_file if compression == "lz4" else pa.ipc.new_stream
    with new_writer(file, table.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as writer:
        writer.write_table(table, max_chunksize=3)


def write_hdf5(file: io.BytesIO, version: str, **storage: object) -> None:
    with h5py.File(file, "w", libver=version) as arrays:
        arrays.create_dataset("train", data=VECTORS, **storage)
        arrays["ids"], arrays.attrs["distance"] = IDS, "angular"


def tables() -> Iterator[tuple[int, bytes]]:
    lists = pa.table({"id": IDS, "v": VECTORS.tolist()})
    columns = pa.table(
        {"id": range(4), "text": pa.array(IDS, pa.string_view()), "d0": VECTORS[:, 0], "d1": VECTORS[:, 1]}
    )
    delta = {"use_dictionary": False, "column_encoding": {"id": "DELTA_BYTE_ARRAY"}, "data_page_version": "2.0"}
    for table, options in (
        (lists, {"compression": "none", "max_rows_per_page": 2}),
        (columns, {}),
        (lists, {"compression": "none", **delta}),
    ):
        yield (
            0,
            written(
                lambda file, *rest, **more: pq.write_table(*rest, file, **more), table, store_schema=False, **options
            ),
        )
    for table, compression in ((lists, None), (columns, None), (lists, "lz4"), (columns, "zstd")):
        yield 1, written(write_arrow, table, compression)
    yield 2, written(write_hdf5, "earliest")
    yield 2, written(write_hdf5, "earliest", compression="lzf", chunks=(2, 2))
    yield 2, written(write_hdf5, "latest", compression="gzip", maxshape=(None, 3))
    yield from ((3, written(save, v=VECTORS, ids=IDS)) for save in (np.savez, np.savez_compressed))


if __name__ == "__main__":
    for target in (inputs, tables):
        folder = Path(__file__).parent / "corpus" / target.__name__
        folder.mkdir(parents=True, exist_ok=True)
        for number, (choice, contents) in enumerate(target()):
            (folder / f"seed-{number}").write_bytes(bytes([choice]) + contents)
