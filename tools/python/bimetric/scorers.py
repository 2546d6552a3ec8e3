"""Ready scorers for text.

`queries` has the text of each query. `documents` gives the text of an id, or is an index that stores texts.
"""

from __future__ import annotations

import http.client
import json
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol
from urllib.parse import urlsplit

import numpy as np
from numpy.typing import NDArray

from ._native import BimetricError
from .index import Id, Index

Documents = Index | Mapping[Any, str] | Sequence[str] | Callable[[Any], str]
RETRIED_STATUSES = (429, 500, 502, 503, 504)
LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")
LONGEST_PAUSE_SECONDS = 60.0


def _texts(documents: Documents, ids: Sequence[Id]) -> list[str]:
    if isinstance(documents, Index):
        return documents.texts(ids)
    text_of: Callable[[Any], str] = documents if callable(documents) else documents.__getitem__
    return [text_of(each) for each in ids]


class CrossEncoder(Protocol):
    def predict(self, pairs: list[tuple[str, str]], /, *, batch_size: int, show_progress_bar: bool) -> Any: ...


class CrossEncoderScorer:
    """Scores with the `predict` of a sentence-transformers `CrossEncoder` that has one label."""

    def __init__(
        self, model: CrossEncoder, queries: Sequence[str], documents: Documents, *, batch_size: int = 32
    ) -> None:
        self._model, self._queries, self._documents, self._batch_size = model, queries, documents, batch_size

    def __call__(self, query: int, ids: list[Id]) -> NDArray[np.float32]:
        pairs = [(self._queries[query], text) for text in _texts(self._documents, ids)]
        scores = self._model.predict(pairs, batch_size=self._batch_size, show_progress_bar=False)
        return -np.asarray(scores, np.float32)


class RerankScorer:
    """Scores with an HTTP endpoint that speaks Cohere's rerank API, such as https://api.cohere.com/v2/rerank.

    The key is read from the environment variable `key_variable` for each request, and is kept out of every
    message. Pass `None` for a server that needs no key. Redirects are not followed.
    """

    def __init__(
        self,
        url: str,
        model: str,
        queries: Sequence[str],
        documents: Documents,
        *,
        key_variable: str | None = "CO_API_KEY",
        batch_size: int = 100,
        timeout: float = 30.0,
        retries: int = 5,
        first_pause: float = 0.5,
    ) -> None:
        self._url = urlsplit(url)
        if self._url.scheme not in ("http", "https") or not self._url.hostname:
            raise ValueError("the URL must start with https:// or http://")
        if key_variable and self._url.scheme == "http" and self._url.hostname not in LOOPBACK_HOSTS:
            raise ValueError("plain http would expose the key; use https, or pass key_variable=None")
        if batch_size < 1 or retries < 0:
            raise ValueError("batch_size must be at least 1, and retries at least 0")
        self._model, self._queries, self._documents, self._key_variable = model, queries, documents, key_variable
        self._batch_size, self._timeout, self._retries, self._first_pause = batch_size, timeout, retries, first_pause

    def __call__(self, query: int, ids: list[Id]) -> list[float]:
        texts = _texts(self._documents, ids)
        batches = (texts[first : first + self._batch_size] for first in range(0, len(texts), self._batch_size))
        return [-score for batch in batches for score in self._scores(self._queries[query], batch)]

    def _scores(self, query: str, texts: list[str]) -> list[float]:
        reply = self._post(json.dumps({"model": self._model, "query": query, "documents": texts, "top_n": len(texts)}))
        try:
            # Results come best first, each with its place in the request.
            scores = {result["index"]: float(result["relevance_score"]) for result in json.loads(reply)["results"]}
            return [scores[place] for place in range(len(texts))]
        except (KeyError, TypeError, ValueError):
            raise self._failure(f"did not score all {len(texts)} documents", reply) from None

    def _key(self) -> str:
        key = os.environ.get(self._key_variable, "").strip() if self._key_variable else ""
        if self._key_variable and not (key and key.isascii() and key.isprintable()):
            raise BimetricError(f"the environment variable {self._key_variable} holds no usable key; set it")
        return key

    def _failure(self, cause: str, reply: str) -> BimetricError:
        shown = reply.replace(key, "***") if (key := self._key()) else reply
        return BimetricError(f"the rerank endpoint at {self._url.hostname} {cause}: {shown[:300]}")

    def _post(self, body: str) -> str:
        for attempt in range(self._retries + 1):
            status, reply, asked_pause = self._send(body)
            if status == http.client.OK:
                return reply
            if attempt == self._retries or (status is not None and status not in RETRIED_STATUSES):
                break
            time.sleep(min(max(asked_pause, self._first_pause * 2**attempt), LONGEST_PAUSE_SECONDS))
        raise self._failure(f"answered {status}" if status else "did not answer", reply)

    def _send(self, body: str) -> tuple[int | None, str, float]:
        """The status, or None if there was no answer; the reply; and the seconds that it asks us to wait."""
        url, headers = self._url, {"Content-Type": "application/json", "Accept": "application/json"}
        if key := self._key():
            headers["Authorization"] = f"Bearer {key}"
        connect = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
        connection = connect(url.hostname or "", url.port, timeout=self._timeout)
        try:
            connection.request("POST", url._replace(scheme="", netloc="").geturl(), body, headers)
            response = connection.getresponse()
            pause = response.getheader("Retry-After", "")
            return response.status, response.read().decode(errors="replace"), float(pause if pause.isdecimal() else 0)
        except (OSError, http.client.HTTPException) as error:
            return None, str(error), 0.0
        finally:
            connection.close()
