"""Small files that unpack to huge ones, or whose headers lie, are refused within a cap on memory and on CPU time."""

import gzip
import json
import resource
import struct
import subprocess
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import PROGRAM

ROWS, DIM = 100_000, 500


def zeros():
    return pa.table({"v": pa.FixedSizeListArray.from_arrays(np.zeros(ROWS * DIM, "f4"), DIM)})


def one_long_row():
    return pa.table({"v": pa.ListArray.from_arrays([0, ROWS * DIM], np.zeros(ROWS * DIM, "f4"))})


def packed_arrow(path, table):
    with pa.ipc.new_stream(str(path), table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table)


def npy_that_lies(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("v.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f4", "fortran_order": True, "shape": (2**31, 999)})


def safetensors_that_lies(path):
    header = json.dumps({"v": {"dtype": "U8", "shape": [2**31, 512], "data_offsets": [0, 2**40]}}).encode()
    path.write_bytes(struct.pack("<Q", len(header)) + header)


def unwritten_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("train", (2**31, 999), "f4", chunks=(1000, 999))


WRITERS = {
    "line.csv.gz": lambda path: path.write_bytes(gzip.compress(b"1" * 2**22) * 1000),
    "item.json.gz": lambda path: path.write_bytes(gzip.compress(b"[" * 2**22) * 1000),
    "blank.txt.gz": lambda path: path.write_bytes(gzip.compress((b" " * 999 + b"\n") * 2**12) * 1000),
    "zeros.fvecs.gz": lambda path: path.write_bytes(gzip.compress(bytes(2**22)) * 1000),
    "words.vec": lambda path: path.write_text(f"{2**60} 2\na 0.5 1\n"),
    "zeros.npz": lambda path: np.savez_compressed(path, np.zeros((ROWS, DIM), "f4")),
    "lies.npz": npy_that_lies,
    "lies.safetensors": safetensors_that_lies,
    "header.safetensors": lambda path: path.write_bytes(struct.pack("<Q", 2**40) + b"{}"),
    "unwritten.h5": unwritten_hdf5,
    "zeros.parquet": lambda path: pq.write_table(zeros(), path),
    "row.parquet": lambda path: pq.write_table(one_long_row(), path),
    "page.parquet": lambda path: pq.write_table(one_long_row(), path, use_dictionary=False, compression="zstd"),
    "footer.parquet": lambda path: path.write_bytes(b"PAR1\x15" + bytes(99) + struct.pack("<I", 2**31) + b"PAR1"),
    "zeros.arrow": lambda path: packed_arrow(path, zeros()),
    "row.arrow": lambda path: packed_arrow(path, one_long_row()),
    "message.arrow": lambda path: path.write_bytes(struct.pack("<iI", -1, 2**31) + bytes(99)),
}


def set_caps():
    resource.setrlimit(resource.RLIMIT_DATA, (128 << 20, 128 << 20))
    # Only so that a job that is not refused does not run for hours.
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))


@pytest.mark.parametrize("name", WRITERS)
def test_it_is_refused_by_name(tmp_path, name):
    WRITERS[name](tmp_path / name)
    command = [PROGRAM, "build", "--proxy", name, "--out", "index", "--threads=1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, preexec_fn=set_caps)
    assert done.returncode == 1 and done.stderr.startswith(f"error: {name}"), done.stderr
    assert not (tmp_path / "index").exists()
