"""Prints and plots NDCG@10 by people's labels against expensive calls, with a `--scorer` such as a cross-encoder.

The set is a directory in BEIR's form, with `base.proxy.fbin` and `query.proxy.fbin`. A question is hard if no row that
is labelled relevant is among the proxy's best 24, which every method scores.
"""

import argparse
import json
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from follower import read_fbin

METHODS = ["guided", "bimetric", "rerank"]
OPENING = 24
NAMES = ("corpus.jsonl", "queries.jsonl")


def read_lines(path: Path) -> list[str]:
    return path.read_text(encoding="utf-8").strip().split("\n")


def hard_questions(directory: Path) -> list[int]:
    ids, questions = ([json.loads(line)["_id"] for line in read_lines(directory / name)] for name in NAMES)
    labels = (line.split("\t") for line in read_lines(directory / "qrels.tsv")[1:])
    relevant = {(question, row) for question, row, score in labels if int(score) > 0}
    scores = read_fbin(directory / "query.proxy.fbin") @ read_fbin(directory / "base.proxy.fbin").T
    best = np.argpartition(-scores, OPENING)[:, :OPENING]
    return [n for n, question in enumerate(questions) if all((question, ids[row]) not in relevant for row in best[n])]


def ndcg_by_method(options: argparse.Namespace, numbers: list[int]) -> dict[str, list[float]]:
    texts, vectors = options.work / "queries.jsonl", options.work / "queries.npy"
    lines = read_lines(options.set / "queries.jsonl")
    texts.write_text("".join(f"{lines[number]}\n" for number in numbers), encoding="utf-8")
    np.save(vectors, read_fbin(options.set / "query.proxy.fbin")[numbers])
    asked = ["--queries", vectors, "--query-ids", texts, "--query-texts", texts, "--qrels", options.set / "qrels.tsv"]
    settings = ["--scorer", options.scorer, "--methods", ",".join(METHODS), "--budgets", options.budgets]
    command = [options.program, "eval", options.work / "index", *asked, *settings, "--format", "json"]
    rows = json.loads(subprocess.check_output(command))
    return {method: [row["ndcg"] for row in rows if row["method"] == method] for method in METHODS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path)
    parser.add_argument("set", type=Path)
    parser.add_argument("--scorer", required=True, help="best one that keeps its scores, since most are asked again")
    parser.add_argument("--budgets", default="50,100,200")
    parser.add_argument("--sample", type=int, help="ask only so many of the other questions, drawn at random")
    parser.add_argument("--work", type=Path, required=True, help="where the index goes")
    parser.add_argument("--plot", type=Path, help="write the curves to this SVG")
    options = parser.parse_args()
    corpus = options.set / "corpus.jsonl"
    rows = ["--proxy", options.set / "base.proxy.fbin", "--ids", corpus, "--texts", corpus, "--metric", "cosine"]
    subprocess.check_call([options.program, "build", *rows, "--out", options.work / "index", "-q"])
    hard = hard_questions(options.set)
    count = len(read_lines(options.set / "queries.jsonl"))
    others = np.random.default_rng(0).permutation(np.setdiff1d(range(count), hard))[: options.sample].tolist()
    of_hard, of_others = (ndcg_by_method(options, numbers) for numbers in (hard, others))
    weights = [len(hard), count - len(hard)]
    of_all = {method: np.average([of_hard[method], of_others[method]], 0, weights).tolist() for method in METHODS}
    estimated = f", from {len(hard) + len(others)}" if options.sample else ""
    curves = {f"hard questions ({len(hard)})": of_hard, f"all questions ({count:,}{estimated})": of_all}

    figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for panel, (title, by_method) in zip(panels, curves.items(), strict=True):
        for method, figures in by_method.items():
            print(f"{title}, {method}:", *(f"{each:.3f}" for each in figures))
            panel.plot([int(budget) for budget in options.budgets.split(",")], figures, marker="o", label=method)
        panel.set(title=title, xlabel="expensive calls", ylabel="NDCG@10")
        panel.legend()
    if options.plot:
        plt.rcParams["svg.fonttype"] = "none"
        figure.savefig(options.plot, metadata={"Date": None})


if __name__ == "__main__":
    main()
