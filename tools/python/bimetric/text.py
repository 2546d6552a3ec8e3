"""From texts to answers: an index that runs its own models."""

from __future__ import annotations

import hashlib
import os
import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._metadata import MetadataCache, Where, pack, unpack
from ._models import Encoder, Model, PairScorer, stored_name
from .index import Id, Index
from .update import Writer, _ids
from .write import _texts

DEFAULT_PROXY = "sentence-transformers/all-MiniLM-L6-v2"
DEFAULT_BUDGET = 100
LEAST_COSINE = 0.95
"""Between two vectors of one text, if they are by one model. It allows for a lower precision."""
NO_SETTINGS: Mapping[str, Any] = {}


@dataclass(frozen=True, slots=True)
class Document:
    """A stored text."""

    id: str
    text: str
    metadata: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Hit(Document):
    """A text that was found. Its score is the cross-encoder's, or else a cosine; higher is better."""

    score: float


class _Found(NamedTuple):
    hits: list[Hit]
    answered_by: Index | None
    question: ArrayLike
    """Its vector under the proxy."""


def holds_index(path: str | os.PathLike[str]) -> bool:
    """A URL is taken to, so that a store which cannot be reached is never shown as empty."""
    try:
        return "://" in os.fspath(path) or bool(os.stat(os.path.join(path, "graph.bim")))
    except FileNotFoundError:
        return False


def score_of(index: Index, distance: float) -> float:
    return 1 - distance if index.info[0]["metric"] == "cosine" else -distance


class TextIndex:
    """Texts in the directory `path`, indexed by a cheap model and searched under a costly one. Threads may share it.

    A model is a name on the Hugging Face hub, a folder, an object of sentence-transformers or LangChain, or a function.
    `proxy` and `embedder` make vectors of a list of texts, and `cross_encoder` scores such a list for a question.

    A search gives the costly model at most `budget` texts. An embedder's vectors are kept in the index, under
    `embedder_name` unless it has a name of its own. With neither costly model, the proxy answers alone.

    `check_proxy` embeds one stored text, to refuse an index that another model has made.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        proxy: Model = DEFAULT_PROXY,
        *,
        cross_encoder: Model | None = None,
        embedder: Model | None = None,
        embedder_name: str | None = None,
        budget: int = DEFAULT_BUDGET,
        check_proxy: bool = True,
    ) -> None:
        if cross_encoder is not None and embedder is not None:
            raise ValueError("give a cross_encoder or an embedder, not both")
        self.path, self.budget = path, budget
        self._model_name = "default" if embedder is None else embedder_name or stored_name(embedder)
        self._proxy = Encoder("proxy", proxy)
        self._cross_encoder = None if cross_encoder is None else PairScorer(cross_encoder)
        self._embedder = None if embedder is None else Encoder("embedder", embedder)
        self._must_check_proxy = check_proxy
        self._index: Index | None = None
        self._writer: Writer | None = None
        self._metadata, self._turn = MetadataCache(), threading.Lock()
        self._newest()

    def _newest(self) -> Index | None:
        """None while nothing has been added."""
        with self._turn:
            if self._index is not None:
                # The same version keeps the models that it has open.
                self._index = max(self._index, self._index.refreshed(), key=lambda index: index.version)
            elif holds_index(self.path):
                self._index = self._checked(Index(self.path))
            return self._index

    def _checked(self, index: Index) -> Index:
        if not all(segment["has_texts"] for segment in index.info):
            raise ValueError(f"{self.path}: stores no texts; build it with texts, or open it as a bimetric.Index")
        if not self._must_check_proxy or len(index) == 0:
            return index
        (row,) = index.search(np.ones(index.info[0]["dim"]), 1)[0].ids
        (stored,), (new,) = index.vectors([row]), self._proxy.documents([unpack(*index.texts([row]))[0]])
        if len(stored) != len(new) or stored @ new < LEAST_COSINE * np.linalg.norm(stored) * np.linalg.norm(new):
            remedy = "name that model as the proxy, use a new directory, or pass check_proxy=False"
            raise ValueError(f"{self.path}: was indexed by another model than this proxy; {remedy}")
        return index

    def _writing(self) -> Writer:
        with self._turn:
            self._writer = self._writer or Writer(self.path, create=True, metric="cosine")
            return self._writer

    def __len__(self) -> int:
        return len(self._newest() or ())

    def add(
        self,
        texts: Iterable[str],
        *,
        ids: Iterable[object] | None = None,
        metadata: Iterable[Mapping[str, Any] | None] | None = None,
    ) -> list[str]:
        """Store texts in one commit, replacing those with the same ids, and return their ids.

        The default id is a hash of the text and its metadata. What is stored already is not embedded again.
        """
        listed = _texts(texts)
        fields = [None] * len(listed) if metadata is None else _one_for_each(listed, "metadata", list(metadata))
        stored = [pack(text, each) for text, each in zip(listed, fields, strict=True)]
        names = [_hash(each) for each in stored] if ids is None else _one_for_each(listed, "ids", _ids(ids))
        wanted: dict[str, str] = {}
        for name, each in zip(names, stored, strict=True):
            if wanted.setdefault(name, each) != each:
                raise ValueError(f"two different documents have the id {name!r}; give each its own")
        present = _stored_under(self._newest(), list(wanted))
        new = {name: each for name, each in wanted.items() if present.get(name) != each}
        if new:
            vectors = self._proxy.documents([unpack(each)[0] for each in new.values()])
            if self._writing().insert(vectors, ids=new, texts=new.values(), replace=True).rows.start == 0:
                self._must_check_proxy = False
        return names

    def delete(self, ids: Iterable[object]) -> int:
        """Delete the texts with these ids, and say how many there were."""
        names = _ids(ids)
        index = self._newest()
        present = {names[place] for place, _ in index._handle().find(names)} if index else set()
        return self._writing().delete(present).deleted if present else 0

    def get(self, ids: Iterable[object]) -> list[Document]:
        """The documents with these ids, in that order. Unknown ids are left out."""
        present = _stored_under(self._newest(), _ids(ids))
        return [Document(name, *unpack(stored)) for name, stored in present.items()]

    def search(
        self, question: str, k: int = 10, *, budget: int | None = None, where: Where | None = None, **settings: Any
    ) -> list[Hit]:
        """The `k` best texts. `where` has the values that their metadata must have, or is a test of it.

        Other settings, such as `round_trips` and `allow`, are those of `Index.search`.
        """
        return self._search(question, k, budget, where, settings).hits

    def _search(
        self, question: str, k: int, budget: int | None, where: Where | None, settings: Mapping[str, Any]
    ) -> _Found:
        if not isinstance(question, str):
            raise TypeError(f"the question is {question!r:.60}; give one string")
        index = self._newest()
        if not index:
            return _Found([], None, [])
        budget = self.budget if budget is None else budget
        costly = self._costly_settings(index, question)
        if costly and k > budget:
            raise ValueError(f"k is {k} and the budget only {budget}; raise the budget, or ask for fewer")
        vector = self._proxy.questions([question])[0]
        return _Found(self._hits(index, vector, k, where, {"budget": budget, **costly, **settings}), index, vector)

    def _costly_settings(self, index: Index, question: str) -> dict[str, Any]:
        def texts(ids: list[Id]) -> list[str]:
            return [unpack(stored)[0] for stored in index.texts(ids)]

        cross_encoder, embedder = self._cross_encoder, self._embedder
        if cross_encoder is not None:
            return {"scorer": lambda _, ids: -cross_encoder(question, texts(ids))}
        if embedder is not None:
            embed = {"embedder": lambda _, ids: embedder.documents(texts(ids)), "model": self._model_name}
            return {"expensive": embedder.questions([question]), **embed}
        return {}

    def _hits(
        self, index: Index, vector: ArrayLike, k: int, where: Where | None, settings: Mapping[str, Any] = NO_SETTINGS
    ) -> list[Hit]:
        if where is not None and (callable(where) or where):
            if "allow" in settings or "deny" in settings:
                raise ValueError("give only one of where, allow and deny")
            settings = {**settings, "allow": self._metadata.ids_that_pass(index, where)}
        (answer,) = index.search(vector, k, with_texts=True, **settings)
        scores = [-each if "scorer" in settings else score_of(index, each) for each in answer.distances]
        found = zip(answer.ids, answer.texts or [], scores, strict=True)
        return [Hit(str(name), *unpack(stored), score) for name, stored, score in found]


def _hash(stored: str) -> str:
    return hashlib.sha256(stored.encode()).hexdigest()[:32]


def _one_for_each(texts: list[str], name: str, values: list[Any]) -> list[Any]:
    if len(values) != len(texts):
        raise ValueError(f"there are {len(texts)} texts and {len(values)} {name}; give one for each text")
    return values


def _stored_under(index: Index | None, ids: list[str]) -> dict[str, str]:
    """For those of the ids that are live, in their order."""
    if index is None:
        return {}
    found = sorted(index._handle().find(ids))
    texts = index._handle().texts([row for _, row in found])
    return {ids[place]: text for (place, _), text in zip(found, texts, strict=True)}
