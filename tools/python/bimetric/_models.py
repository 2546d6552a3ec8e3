"""One shape for the models that users bring: a name on the hub, an object of a known library, or a function."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._extras import needing
from ._native import BimetricError
from .scorers import CrossEncoderScorer

Model = Any
"""A name on the Hugging Face hub, a folder, a model of sentence-transformers or LangChain, or a function."""


def _is_name(model: Model) -> bool:
    return isinstance(model, (str, os.PathLike))


def _load(kind: str, name: str) -> Any:
    with needing("models"):
        import sentence_transformers
    try:
        return getattr(sentence_transformers, kind)(name)
    except Exception as error:
        remedy = "check its name on the Hugging Face hub and the network, or name a folder that holds it"
        raise BimetricError(f"{name}: cannot be loaded as a {kind} ({error}); {remedy}") from error


@contextlib.contextmanager
def blaming(role: str) -> Iterator[None]:
    """The exception keeps its type, so that a caller's retries still know it."""
    try:
        yield
    except Exception as error:
        note = f"The {role} raised this, and nothing stored is lost. Mend or replace that model, and call again."
        error.__notes__ = [*getattr(error, "__notes__", ()), note]
        raise


def checked(role: str, reply: Any, texts: int, *, are_vectors: bool) -> NDArray[np.float32]:
    remedy = f"it must give one {'vector' if are_vectors else 'number'} for each text"
    try:
        array = np.asarray(reply, np.float32)
    except (TypeError, ValueError):
        raise ValueError(f"the {role} gave {reply!r:.60}; {remedy}") from None
    if array.ndim != 1 + are_vectors or len(array) != texts:
        raise ValueError(f"the {role} gave the shape {array.shape} for {texts} texts; {remedy}")
    if not np.isfinite(array).all():
        raise ValueError(f"the {role} gave NaN or infinity; {remedy}, blank ones too")
    return array


def stored_name(embedder: Model) -> str:
    """That of an embedder's vectors in an index. Unlike models never share one."""
    if not _is_name(embedder):
        raise ValueError("the index keeps an embedder's vectors under its name; give one as embedder_name")
    name = os.fspath(embedder)
    whole = os.path.realpath(name) if os.path.isdir(name) else name
    last_part = re.sub(r"[^A-Za-z0-9_-]", "-", os.path.basename(whole))[-80:]
    return f"{last_part}-{hashlib.sha256(os.fsencode(whole)).hexdigest()[:8]}"


class Encoder:
    """Makes vectors of texts. Many models treat a question and a document differently."""

    def __init__(self, role: str, model: Model) -> None:
        model = _load("SentenceTransformer", os.fspath(model)) if _is_name(model) else model
        self._role = role
        self._of_documents: Callable[[list[str]], Any]
        self._of_questions: Callable[[list[str]], Any]
        if hasattr(model, "embed_documents"):
            self._of_documents = model.embed_documents
            self._of_questions = lambda questions: [model.embed_query(each) for each in questions]
        elif hasattr(model, "encode_document"):
            self._of_documents, self._of_questions = model.encode_document, model.encode_query
        elif callable(encode := getattr(model, "encode", model)):
            self._of_documents = self._of_questions = encode
        else:
            raise TypeError(f"the {role} is {model!r:.60}; give a model's name, a model, or a function of some texts")

    def documents(self, texts: list[str]) -> NDArray[np.float32]:
        return self._run(self._of_documents, texts)

    def questions(self, texts: list[str]) -> NDArray[np.float32]:
        return self._run(self._of_questions, texts)

    def _run(self, encode: Callable[[list[str]], Any], texts: list[str]) -> NDArray[np.float32]:
        with blaming(self._role):
            reply = encode(texts)
        return checked(self._role, reply, len(texts), are_vectors=True)


class PairScorer:
    """Scores texts for a question, higher for better."""

    def __init__(self, model: Model) -> None:
        model = _load("CrossEncoder", os.fspath(model)) if _is_name(model) else model
        self._score: Callable[[str, list[str]], Any]
        if hasattr(model, "predict"):
            self._score = lambda question, texts: -CrossEncoderScorer(model, [question], texts)(0, [*range(len(texts))])
        elif hasattr(model, "score"):
            self._score = lambda question, texts: model.score([(question, text) for text in texts])
        elif callable(model):
            self._score = model
        else:
            remedy = "give a model's name, a model, or a function of a question and some texts"
            raise TypeError(f"the cross-encoder is {model!r:.60}; {remedy}")

    def __call__(self, question: str, texts: list[str]) -> NDArray[np.float32]:
        with blaming("cross-encoder"):
            reply = self._score(question, texts)
        return checked("cross-encoder", reply, len(texts), are_vectors=False)
