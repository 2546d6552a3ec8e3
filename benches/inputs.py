"""Reads each input format at one size and at ten times that, and prints the CPU time and the peak memory.

The job is `truth` for one query, which reads the rows once and holds none. It needs GNU time, NumPy, PyArrow,
h5py and safetensors.
"""

import argparse
import gzip
import json
import resource
import subprocess
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import safetensors.numpy
from numpy.typing import NDArray

Rows = NDArray[np.float32]
DIM = 64


def lines(rows: Rows, form: str, separator: str) -> str:
    return "".join(form % (number, separator.join(map(str, row))) for number, row in enumerate(rows.tolist()))


def lists(rows: Rows) -> pa.Table:
    return pa.table({"v": pa.FixedSizeListArray.from_arrays(rows.ravel(), DIM)})


def write_arrow(path: Path, rows: Rows) -> None:
    table = lists(rows)
    with pa.ipc.new_stream(str(path), table.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as writer:
        writer.write_table(table)


def write_hdf5(path: Path, rows: Rows) -> None:
    with h5py.File(path, "w", libver="latest") as file:
        file.create_dataset("train", data=rows, compression="gzip", maxshape=(None, DIM))


WRITERS: dict[str, Callable[[Path, Rows], object]] = {
    "glove.txt": lambda path, rows: path.write_text(lines(rows, "w%d %s\n", " ")),
    "postgres.csv": lambda path, rows: path.write_text(lines(rows, 'k%d,"{%s}"\n', ",")),
    "ids.csv.gz": lambda path, rows: path.write_bytes(gzip.compress(lines(rows, "k%d,%s\n", ",").encode(), 1)),
    "array.json": lambda path, rows: path.write_text(json.dumps(rows.tolist())),
    "columns.npz": lambda path, rows: np.savez_compressed(path, np.asfortranarray(rows)),
    "rows.safetensors.zst": lambda path, rows: path.write_bytes(
        pa.compress(safetensors.numpy.save({"v": rows}), "zstd")
    ),
    "one-batch.arrow": write_arrow,
    "brotli.parquet": lambda path, rows: pq.write_table(lists(rows), path, compression="brotli", compression_level=1),
    "columns.parquet": lambda path, rows: pq.write_table(pa.table({f"d{n}": rows[:, n] for n in range(DIM)}), path),
    "latest.h5": write_hdf5,
}


def cost(program: Path, base: Path) -> tuple[float, int]:
    """CPU seconds, and the peak in MiB."""
    files = ["--base", base, "--queries", base.parent / "query.npy", "--out", base.parent / "truth.bin"]
    command = ["time", "-f", "%M", program, "truth", *files, "--threads=1", "--memory=64M", "--quiet"]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    kibibytes = int(subprocess.run(list(map(str, command)), capture_output=True, check=True).stderr)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, kibibytes >> 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--work", type=Path, required=True, help="where the files go")
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    rows = (np.random.default_rng(0).integers(-9999, 9999, (10 * options.rows, DIM)) / 16).astype(np.float32)
    np.save(options.work / "query.npy", rows[:1])
    for name, write in WRITERS.items():
        costs = []
        for count in (options.rows, 10 * options.rows):
            write(options.work / name, rows[:count])
            costs.append(min(cost(options.program, options.work / name) for _ in range(2)))
        (small, small_peak), (large, large_peak) = costs
        print(
            f"{name}: {small:.2f} s, then {large / small:.1f} times that; {small_peak} and {large_peak} MiB", flush=True
        )
        (options.work / name).unlink()


if __name__ == "__main__":
    main()
