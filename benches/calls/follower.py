"""A scorer, an embedder or a ranker that follows a data set's expensive vectors, for an index without ids."""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray


def read_fbin(path: Path) -> NDArray[np.float32]:
    return np.fromfile(path, "<f4", offset=8).reshape(np.fromfile(path, "<u4", 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("role", choices=["scorer", "embedder", "ranker"])
    parser.add_argument("base", type=Path, help="vectors of length 1")
    parser.add_argument("queries", type=Path)
    parser.add_argument("--noise", type=float, default=0, help="the deviation that is added to each cosine, each time")
    options = parser.parse_args()
    base, queries = read_fbin(options.base), read_fbin(options.queries)
    random = np.random.default_rng(0)
    for request in map(json.loads, sys.stdin):
        rows = np.array(request["ids"])
        scores = base[rows] @ queries[request["query"]] + random.normal(0, options.noise, len(rows))
        if options.role == "embedder":
            # Whole numbers are several times as quick to print, and a cosine does not see the scale.
            reply = {"vectors": np.rint(base[rows] * 2**20).astype(int).tolist()}
        elif options.role == "ranker":
            reply = {"order": rows[np.argsort(-scores)].tolist()}
        else:
            reply = {"scores": scores.tolist()}
        print(json.dumps(reply), flush=True)


if __name__ == "__main__":
    main()
