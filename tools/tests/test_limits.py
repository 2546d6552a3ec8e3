"""Small files that unpack to huge ones, or whose headers lie, are refused within a cap on memory and on CPU time."""

import gzip
import json
import re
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


def deep_parquet(path):
    """In Thrift's compact form: a version, 2**17 groups that each hold the next, no rows and no row groups."""
    group, leaf = b"\x35\x00\x18\x01g\x15\x02\x00", b"\x15\x08\x25\x00\x18\x01v\x00"
    footer = b"\x15\x02\x19\xfc\x81\x80\x08" + group * 2**17 + leaf + b"\x16\x00\x19\x0c\x00"
    path.write_bytes(b"PAR1" + footer + struct.pack("<I", len(footer)) + b"PAR1")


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
    "deep.parquet": deep_parquet,
    "zeros.arrow": lambda path: packed_arrow(path, zeros()),
    "row.arrow": lambda path: packed_arrow(path, one_long_row()),
    "message.arrow": lambda path: path.write_bytes(struct.pack("<iI", -1, 2**31) + bytes(99)),
}


def set_caps():
    resource.setrlimit(resource.RLIMIT_DATA, (128 << 20, 128 << 20))
    # Only so that a job that is not refused does not run for hours.
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))


def check_refused(directory, name, *flags):
    command = [PROGRAM, "build", *flags, name, "--out", "index", "--threads=1", "--quiet"]
    done = subprocess.run(command, cwd=directory, capture_output=True, text=True, preexec_fn=set_caps)
    assert done.returncode == 1 and done.stderr.startswith(f"error: {name}"), done.stderr
    assert not (directory / "index").exists()


@pytest.mark.parametrize("name", WRITERS)
def test_it_is_refused_by_name(tmp_path, name):
    WRITERS[name](tmp_path / name)
    check_refused(tmp_path, name, "--proxy")


@pytest.mark.parametrize(("encoding", "run"), [("LENGTH_BYTE_ARRAY", 0), ("BYTE_ARRAY", 0), ("BYTE_ARRAY", 1)])
@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_delta_packed_ids_are_read_unless_their_count_lies(bimetric, tmp_path, encoding, run, version):
    ids, path = [f"document {row**3}" for row in range(300)], tmp_path / "ids.parquet"
    settings = {"column_encoding": f"DELTA_{encoding}", "data_page_version": version, "compression": "none"}
    pq.write_table(pa.table({"id": ids}), path, use_dictionary=False, **settings)
    np.save(tmp_path / "v.npy", np.arange(300, dtype="f4")[:, None])
    bimetric("build", "--proxy", "v.npy", "--ids", path, "--out", "whole")
    assert [line["ids"][0] for line in bimetric.search("whole", "--queries", "v.npy")] == ids

    # Blocks of 128 in 4 parts, and a count of 300, which becomes 2**35.
    contents = bytearray(path.read_bytes())
    start = [found.end() - 2 for found in re.finditer(b"\x80\x01\x04\xac\x02", contents)][run]
    contents[start : start + 7] = b"\x80" * 5 + b"\x01\x00"
    path.write_bytes(contents)
    check_refused(tmp_path, path.name, "--proxy", "v.npy", "--ids")
