"""Batch throughput of the installed Python package against the program's, in turns.

python3 benches/python_throughput.py PROGRAM INDEX query.u8bin truth.bin
"""

import json
import statistics
import subprocess
import sys
import time

import bimetric
import numpy as np

ROUNDS = 15
LIST = 22


def main(program: str, path: str, queries_file: str, truth_file: str) -> None:
    index = bimetric.Index(path)
    queries = np.fromfile(queries_file, np.uint8, offset=8).reshape(-1, index.info[0]["dim"])
    # Each side is timed on its second pass, once its rings and buffers exist.
    sweep = ["--queries", queries_file, "--truth", truth_file, f"--lists={LIST},{LIST}", "--format=json"]
    ratios = []
    for _ in range(ROUNDS):
        theirs = json.loads(subprocess.check_output([program, "eval", path, *sweep]))[1]["qps"]
        index.search(queries, list_size=LIST)
        started = time.perf_counter()
        index.search(queries, list_size=LIST)
        ratios.append(len(queries) / (time.perf_counter() - started) / theirs)
    print(f"Python / program: median {statistics.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
