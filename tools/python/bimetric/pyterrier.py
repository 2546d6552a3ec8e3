"""An indexer and a retriever for PyTerrier. They need `pip install 'bimetric[pyterrier]'`."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._extras import needing
from ._metadata import unpack
from ._models import Encoder, Model, blaming, checked
from .index import Id, Index
from .text import DEFAULT_BUDGET, holds_index, score_of
from .update import Writer
from .write import Metric

with needing("pyterrier"):
    import pandas as pd
    import pyterrier as pt

__all__ = ["BimetricIndexer", "BimetricRetriever"]

DOCUMENTS_OF_A_COMMIT = 50_000
Record = Mapping[Any, Any]


def _column(documents: list[Record], name: str, remedy: str) -> list[Any]:
    for document in documents:
        if name not in document:
            raise ValueError(f"a document has the fields {list(document)}, and no {name!r}; {remedy}")
    return [document[name] for document in documents]


class BimetricIndexer(pt.Indexer):
    """Indexes each document's `doc_vec`, or the vector that `proxy` makes of its `text`. Texts are stored.

    A directory that holds an index is refused, unless `update` is set. Documents then replace those of their `docno`.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        proxy: Model | None = None,
        *,
        metric: Metric = "cosine",
        update: bool = False,
    ) -> None:
        self.path, self.proxy, self.metric, self.update = path, proxy, metric, update
        self._encoder = None if proxy is None else Encoder("proxy", proxy)

    def index_inputs(self) -> list[list[str]]:
        return [["docno", "text"]] if self._encoder else [["docno", "text", "doc_vec"], ["docno", "doc_vec"]]

    def index(self, iter: Iterable[Record], **kwargs: Any) -> BimetricIndexer:
        if holds_index(self.path) and not self.update:
            raise FileExistsError(f"{self.path}: holds an index; choose another directory, or pass update=True")
        writer = Writer(self.path, create=True, metric=self.metric, compacts=self.update)
        unread, commits = (document for document in iter), 0
        while documents := list(itertools.islice(unread, DOCUMENTS_OF_A_COMMIT)):
            self._commit(writer, documents)
            commits += 1
        if commits == 0 and not self.update:
            raise ValueError("there are no documents; give an iterator that has not been used up")
        if commits > 1 and not self.update:
            writer.compact()
        return self

    def _commit(self, writer: Writer, documents: list[Record]) -> None:
        docnos = _column(documents, "docno", "give each its id under that name")
        has_texts = self._encoder is not None or any("text" in document for document in documents)
        texts = _column(documents, "text", "give each a text under that name") if has_texts else []
        if self._encoder is None:
            given = _column(documents, "doc_vec", "put an encoder before the indexer, or name a proxy")
            vectors = checked("column doc_vec", given, len(documents), are_vectors=True)
        else:
            vectors = self._encoder.documents(texts)
        writer.insert(vectors, ids=docnos, texts=texts if has_texts else None, replace=self.update)

    def retriever(self, scorer: pt.Transformer | None = None, **settings: Any) -> BimetricRetriever:
        """One for this index and its proxy."""
        return BimetricRetriever(self.path, scorer, proxy=self._encoder, **settings)

    def __repr__(self) -> str:
        return f"BimetricIndexer({os.fspath(self.path)!r})"


class BimetricRetriever(pt.Transformer):
    """Retrieves by `scorer`, which gets at most `budget` documents for a query. With none, the proxy answers alone.

    Queries bring a `query_vec`, unless `proxy` is to make it. The scorer gets their other columns, with `docno`, the
    stored `text`, and the proxy's `score` and `rank` within the batch. `num_results` is at most the budget, which is
    also its default. `settings` are those of `Index.search`, such as `{"round_trips": 4}`.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        scorer: pt.Transformer | None = None,
        *,
        proxy: Model | None = None,
        budget: int = DEFAULT_BUDGET,
        num_results: int | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.path, self.scorer, self.budget, self.num_results = path, scorer, budget, num_results
        self.proxy = proxy if proxy is None or isinstance(proxy, Encoder) else Encoder("proxy", proxy)
        self.settings = dict(settings or {})
        self._index = Index(path)
        self._text_columns = ["text"] if self._index.info[0]["has_texts"] else []

    def transform_inputs(self) -> list[list[str]]:
        return [["qid", "query_vec" if self.proxy is None else "query"]]

    def transform_outputs(self, columns: list[str]) -> list[str]:
        pt.validate.query_frame(columns, self.transform_inputs()[0][1:], context=self)
        added = ["docno", *self._text_columns, "score", "rank"]
        return [*(name for name in columns if name not in added), *added]

    def transform(self, inp: pd.DataFrame) -> pd.DataFrame:
        columns = self.transform_outputs(list(inp.columns))
        if inp.empty:
            return pd.DataFrame(columns=columns)
        if self.proxy is None:
            vectors = checked("column query_vec", list(inp["query_vec"]), len(inp), are_vectors=True)
        else:
            vectors = self.proxy.questions(list(inp["query"]))
        results = [self._retrieve(inp.iloc[[place]], vector) for place, vector in enumerate(vectors)]
        return pd.concat(results, ignore_index=True)[columns]

    def _retrieve(self, query: pd.DataFrame, vector: NDArray[np.float32]) -> pd.DataFrame:
        k = self.budget if self.num_results is None else self.num_results
        scorer = self.scorer
        if scorer is None:
            (answer,) = self._index.search(vector, k, **self.settings)
            return self._frame(query, answer.ids, [score_of(self._index, each) for each in answer.distances])

        def distances(_: int, ids: list[Id]) -> NDArray[np.float32]:
            return -_scores(scorer, self._frame(query, ids, self._proxy_scores(vector, ids)))

        (answer,) = self._index.search(
            vector, min(k, self.budget), scorer=distances, budget=self.budget, **self.settings
        )
        return self._frame(query, answer.ids, [-each for each in answer.distances])

    def _proxy_scores(self, vector: NDArray[np.float32], ids: list[Id]) -> list[float]:
        (answer,) = self._index.search(vector, len(ids), allow=ids)
        distance_of = dict(zip(answer.ids, answer.distances, strict=True))
        return [score_of(self._index, distance_of[each]) for each in ids]

    def _frame(self, query: pd.DataFrame, ids: list[Id], scores: list[float]) -> pd.DataFrame:
        texts = {name: [unpack(stored)[0] for stored in self._index.texts(ids)] for name in self._text_columns}
        ranks = np.argsort(np.argsort(np.negative(scores), kind="stable")) + pt.model.FIRST_RANK
        repeated = query.iloc[[0] * len(ids)].reset_index(drop=True)
        return repeated.assign(docno=[str(each) for each in ids], **texts, score=np.array(scores, float), rank=ranks)

    def __repr__(self) -> str:
        return f"BimetricRetriever({os.fspath(self.path)!r}, {self.scorer!r}, budget={self.budget})"


def _scores(scorer: pt.Transformer, batch: pd.DataFrame) -> NDArray[np.float32]:
    """In the order of the batch, whichever order the scorer gives."""
    docnos = list(batch["docno"])
    with blaming("scorer"):
        scored = scorer.transform(batch)
    remedy = "use a scorer that gives every docno a score, with no rank cutoff"
    if not {"docno", "score"} <= set(getattr(scored, "columns", ())):
        raise ValueError(f"the scorer gave no frame with the columns docno and score; {remedy}")
    by_docno = dict(zip(scored["docno"], scored["score"], strict=True))
    if len(scored) != len(docnos) or any(docno not in by_docno for docno in docnos):
        raise ValueError(f"the scorer did not return the {len(docnos)} documents that it was given; {remedy}")
    return checked("scorer", [by_docno[docno] for docno in docnos], len(docnos), are_vectors=False)
