"""Cut sample/ out of the full WordNet set: `make_sample.py WORDNET_DIR sample`."""

import json
import sys
from pathlib import Path

import numpy as np
from big_ann import read_vectors, write_vectors

SENSES = 3000
QUERIES = 20
NEAREST = 50
MODELS = ("proxy", "expensive")


def texts(path: Path) -> list[str]:
    return [json.loads(line)["text"] for line in path.read_text().splitlines()]


def main(source: Path, out: Path) -> None:
    random = np.random.default_rng(0)
    senses, examples = texts(source / "corpus.jsonl"), texts(source / "queries.jsonl")
    base = {model: read_vectors(source / f"base.{model}.fbin") for model in MODELS}
    queries = {model: read_vectors(source / f"query.{model}.fbin") for model in MODELS}
    asked = random.choice(len(examples), QUERIES, replace=False)
    nearest = [np.argsort(-queries[model][asked] @ base[model].T)[:, :NEAREST].ravel() for model in MODELS]

    # Texts serve as ids, so each is taken once.
    row_of: dict[str, int] = {}
    for row in np.concatenate([*nearest, random.permutation(len(senses))]):
        if len(row_of) < SENSES:
            row_of.setdefault(senses[row], int(row))
    rows = sorted(row_of.values())
    (out / "senses.txt").write_text("".join(f"{senses[row]}\n" for row in rows))
    (out / "queries.txt").write_text("".join(f"{examples[query]}\n" for query in asked))
    for model in MODELS:
        write_vectors(out / f"base.{model}.f16bin", base[model][rows].astype("<f2"))
        write_vectors(out / f"query.{model}.f16bin", queries[model][asked].astype("<f2"))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
