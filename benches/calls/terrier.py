"""`pt.Experiment` at equal budgets: guided search, plain reranking and GAR. See docs/frameworks.md.

A data set is a directory with BEIR's `corpus.jsonl`, `queries.jsonl` and `qrels.tsv`, and with big-ann files
`base.proxy.fbin`, `query.proxy.fbin`, `base.expensive.fbin` and `query.expensive.fbin`.
It needs the Python package with its extra `pyterrier`, and `pyterrier-adaptive`.
"""

import argparse
import json
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyterrier as pt
from bimetric.pyterrier import BimetricIndexer
from numpy.typing import NDArray
from pyterrier_adaptive import GAR

NEIGHBOURS = (8, 16)
GAR_BATCH = 16
ScoreFrame = Callable[[pd.DataFrame], NDArray[np.float32]]


def texts(path: Path) -> dict[str, str]:
    rows = map(json.loads, path.read_text().splitlines())
    return {row["_id"]: f"{row.get('title', '')} {row['text']}".strip() for row in rows}


def vectors(path: Path) -> NDArray[np.float32]:
    return np.fromfile(path, "<f4", offset=8).reshape(np.fromfile(path, "<u4", 2))


class ExactGraph:
    """Each document's nearest under the proxy, by brute force: the best corpus graph that GAR can be given."""

    def __init__(self, docnos: list[str], proxy: NDArray[np.float32], neighbours: int) -> None:
        self._of: dict[str, list[str]] = {}
        for first in range(0, len(proxy), 1000):
            for row, cosines in enumerate(proxy[first : first + 1000] @ proxy.T, first):
                cosines[row] = -np.inf
                nearest = np.argpartition(-cosines, neighbours)[:neighbours]
                self._of[docnos[row]] = [docnos[other] for other in nearest[np.argsort(-cosines[nearest])]]

    def neighbours(self, docno: str) -> list[str]:
        return self._of[docno]


def by_stored_vectors(directory: Path, docnos: list[str], qids: list[str]) -> ScoreFrame:
    base = dict(zip(docnos, vectors(directory / "base.expensive.fbin"), strict=True))
    queries = dict(zip(qids, vectors(directory / "query.expensive.fbin"), strict=True))
    return lambda batch: np.array([base[d] @ queries[q] for q, d in zip(batch["qid"], batch["docno"], strict=True)])


def by_cross_encoder(name: str, corpus: dict[str, str]) -> ScoreFrame:
    """Scores are kept, since the methods ask for many pairs again."""
    from sentence_transformers import CrossEncoder

    model = CrossEncoder(name, max_length=256)
    known: dict[tuple[str, str], float] = {}

    def score(batch: pd.DataFrame) -> NDArray[np.float32]:
        pairs = list(zip(batch["query"], batch["docno"], strict=True))
        if new := [pair for pair in pairs if pair not in known]:
            logits = model.predict([(query, corpus[docno]) for query, docno in new], activation_fn=lambda it: it)
            known.update(zip(new, logits, strict=True))
        return np.array([known[pair] for pair in pairs])

    return score


def experiment(directory: Path, work: Path, options: argparse.Namespace) -> pd.DataFrame:
    corpus, queries = texts(directory / "corpus.jsonl"), texts(directory / "queries.jsonl")
    proxy = vectors(directory / "base.proxy.fbin")
    indexer = BimetricIndexer(work)
    indexer.index({"docno": docno, "doc_vec": vector} for docno, vector in zip(corpus, proxy, strict=True))
    columns = {"qid": list(queries), "query": list(queries.values())}
    topics = pd.DataFrame({**columns, "query_vec": list(vectors(directory / "query.proxy.fbin"))})[: options.queries]
    qrels = pd.read_csv(directory / "qrels.tsv", sep="\t", dtype=str, header=0, names=["qid", "docno", "label"])
    qrels = qrels[qrels["qid"].isin(topics["qid"])].astype({"label": int})

    if options.cross_encoder:
        score = by_cross_encoder(options.cross_encoder, corpus)
    else:
        score = by_stored_vectors(directory, list(corpus), list(queries))
    scorer = pt.apply.generic(lambda batch: pt.model.add_ranks(batch.assign(score=score(batch))))
    graphs = {count: ExactGraph(list(corpus), proxy, count) for count in NEIGHBOURS}
    tables = []
    for budget in options.budgets:
        first_stage = indexer.retriever(num_results=budget, settings={"recall": 0.999})
        systems = {"guided": indexer.retriever(scorer, budget=budget), "rerank": first_stage >> scorer}
        for count, graph in graphs.items():
            systems[f"GAR, {count} neighbours"] = first_stage >> GAR(scorer, graph, budget, GAR_BATCH)
        # No system returns more than it has scored.
        measures = ["ndcg_cut_10", "recall_10", "recall_1000"]
        table = pt.Experiment(list(systems.values()), topics, qrels, measures, names=list(systems), validate="ignore")
        tables.append(table.assign(calls=budget))
    return pd.concat(tables).pivot(index="name", columns="calls").round(3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, nargs="+")
    parser.add_argument("--budgets", type=int, nargs="+", default=[50, 100, 200])
    parser.add_argument("--queries", type=int, help="the first so many (default: all)")
    parser.add_argument("--cross-encoder", help="a name on the hub (default: the cosine of the expensive vectors)")
    options = parser.parse_args()
    for directory in options.data:
        with tempfile.TemporaryDirectory() as work:
            print(directory.name, experiment(directory, Path(work), options).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
