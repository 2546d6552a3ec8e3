"""A vector store and a retriever for LangChain. They need `pip install 'bimetric[langchain]'`."""

from __future__ import annotations

import math
import os
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ._extras import needing
from ._metadata import Where
from ._models import Model
from .text import DEFAULT_BUDGET, Hit, TextIndex
from .text import Document as StoredDocument

with needing("langchain"):
    from langchain_core.callbacks import AsyncCallbackManagerForRetrieverRun, CallbackManagerForRetrieverRun
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.retrievers import BaseRetriever
    from langchain_core.vectorstores import VectorStore
    from langchain_core.vectorstores.utils import maximal_marginal_relevance

__all__ = ["BimetricRetriever", "BimetricVectorStore"]


def _document(stored: StoredDocument) -> Document:
    return Document(id=stored.id, page_content=stored.text, metadata=stored.metadata)


def _sigmoid(logit: float) -> float:
    return (1 + math.tanh(logit / 2)) / 2


class BimetricVectorStore(VectorStore):
    """Documents in the directory `path`, indexed by `embedding`, the cheap model.

    The other arguments are those of `bimetric.TextIndex`. Searches take a `budget`, a `filter` on the metadata, and
    the settings of `Index.search`. Scores are higher for better. The async methods run on a thread.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        embedding: Embeddings | Model,
        *,
        cross_encoder: Model | None = None,
        embedder: Model | None = None,
        embedder_name: str | None = None,
        budget: int = DEFAULT_BUDGET,
        check_proxy: bool = True,
    ) -> None:
        self._embeddings = embedding if isinstance(embedding, Embeddings) else None
        self._scores_are_logits = cross_encoder is not None
        self._texts = TextIndex(
            path,
            embedding,
            cross_encoder=cross_encoder,
            embedder=embedder,
            embedder_name=embedder_name,
            budget=budget,
            check_proxy=check_proxy,
        )

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        path: str | os.PathLike[str] | None = None,
        **kwargs: Any,
    ) -> BimetricVectorStore:
        if path is None:
            raise TypeError("the store lives on a disk; name its directory with path=")
        store = cls(path, embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    @property
    def embeddings(self) -> Embeddings | None:
        return self._embeddings

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Add or replace, in one commit. A text without an id gets a random one."""
        listed = texts if isinstance(texts, str) else list(texts)
        given = [None] * len(listed) if ids is None else ids
        names = given if isinstance(given, str) else [uuid.uuid4() if name is None else name for name in given]
        return self._texts.add(listed, ids=names, metadata=metadatas or None)

    def add_documents(self, documents: list[Document], **kwargs: Any) -> list[str]:
        # The inherited one loses the documents' own ids when it is given `ids=None`.
        ids = kwargs.get("ids") or [each.id for each in documents]
        return self.add_texts([each.page_content for each in documents], [each.metadata for each in documents], ids=ids)

    def delete(self, ids: list[str] | None = None, **kwargs: Any) -> bool:
        """Unknown ids are no error."""
        if ids is None:
            raise ValueError("give the ids to delete; to delete everything, remove the store's directory")
        self._texts.delete(ids)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        return [_document(each) for each in self._texts.get(ids)]

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        return [document for document, _ in self.similarity_search_with_score(query, k, **kwargs)]

    def similarity_search_with_score(
        self, query: str, k: int = 4, *, filter: Where | None = None, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        return [(_document(hit), hit.score) for hit in self._texts.search(query, k, where=filter, **kwargs)]

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, *, filter: Where | None = None, **kwargs: Any
    ) -> list[Document]:
        """Under the cheap model alone, since the costly one needs the question."""
        index = self._texts._newest()
        hits: list[Hit] = self._texts._hits(index, embedding, k, filter, kwargs) if index else []
        return [_document(hit) for hit in hits]

    def max_marginal_relevance_search(
        self,
        query: str,
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        *,
        filter: Where | None = None,
        budget: int | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        """Finds the best `fetch_k` as usual, and chooses among them by the cheap model's vectors."""
        hits, index, question = self._texts._search(query, max(k, fetch_k), budget, filter, kwargs)
        if index is None or not hits:
            return []
        vectors = index.vectors([hit.id for hit in hits])
        chosen = maximal_marginal_relevance(np.asarray(question), vectors.tolist(), lambda_mult, k)
        return [_document(hits[place]) for place in chosen]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        return _sigmoid if self._scores_are_logits else lambda cosine: min(max(cosine, 0.0), 1.0)


class BimetricRetriever(BaseRetriever):
    """Gives the costly model at most `budget` documents for a question. A call's own arguments override these."""

    store: BimetricVectorStore
    k: int = 4
    budget: int | None = None
    """By default the store's."""
    filter: Where | None = None

    def _settings(self, overrides: dict[str, Any]) -> dict[str, Any]:
        own = {name: value for name, value in overrides.items() if name != "verbose"}
        return {"k": self.k, "budget": self.budget, "filter": self.filter, **own}

    def _get_relevant_documents(
        self, query: str, *, run_manager: CallbackManagerForRetrieverRun, **kwargs: Any
    ) -> list[Document]:
        return self.store.similarity_search(query, **self._settings(kwargs))

    async def _aget_relevant_documents(
        self, query: str, *, run_manager: AsyncCallbackManagerForRetrieverRun, **kwargs: Any
    ) -> list[Document]:
        return await self.store.asimilarity_search(query, **self._settings(kwargs))
