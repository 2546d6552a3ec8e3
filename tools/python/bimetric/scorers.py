"""Ready scorers for text.

`queries` has the text of each query. `documents` gives the text of an id, or is an index that stores texts.
"""

from __future__ import annotations

import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol, get_args
from urllib.parse import urlsplit

import numpy as np
from numpy.typing import NDArray

from ._endpoint import Endpoint
from .index import Id, Index

Documents = Index | Mapping[Any, str] | Sequence[str] | Callable[[Any], str]
Api = Literal["cohere", "voyage", "tei", "vllm"]
USUAL_KEY = "<the service's usual one>"
KEY_VARIABLES = {"cohere": "CO_API_KEY", "voyage": "VOYAGE_API_KEY"}
BLANK_DISTANCE = 1000.0
"""Beyond any negated probability or logit."""


def _texts(documents: Documents, ids: Sequence[Id]) -> list[str]:
    if isinstance(documents, Index):
        return documents.texts(ids)
    text_of: Callable[[Any], str] = documents if callable(documents) else documents.__getitem__
    return [text_of(each) for each in ids]


class CrossEncoder(Protocol):
    def predict(self, pairs: list[tuple[str, str]], /, *, batch_size: int, show_progress_bar: bool) -> Any: ...


def _logits(scores: Any) -> Any:
    return scores


class CrossEncoderScorer:
    """Scores with the `predict` of a sentence-transformers `CrossEncoder` that has one label.

    It asks for logits, since at low precision a sigmoid gives every strong match 1.0.
    """

    def __init__(
        self, model: CrossEncoder, queries: Sequence[str], documents: Documents, *, batch_size: int = 32
    ) -> None:
        self._model, self._queries, self._documents, self._batch_size = model, queries, documents, batch_size
        # The argument got its name in sentence-transformers 4.
        names = [name for name in ("activation_fn", "activation_fct") if name in _parameters(model.predict)]
        self._for_logits = dict.fromkeys(names[:1], _logits)

    def __call__(self, query: int, ids: list[Id]) -> NDArray[np.float32]:
        pairs = [(self._queries[query], text) for text in _texts(self._documents, ids)]
        scores = self._model.predict(pairs, batch_size=self._batch_size, show_progress_bar=False, **self._for_logits)
        return -np.asarray(scores, np.float32)


def _parameters(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:
        return []


class RerankScorer:
    """Scores with an HTTP rerank endpoint, such as https://api.cohere.com/v2/rerank.

    `api` is the form of the requests: by default Voyage's at its own host, and Cohere's elsewhere. "tei" is
    text-embeddings-inference. A blank text is never sent, and ranks last.

    The key is read from the environment variable `key_variable` for each request, and is kept out of every
    message. That is CO_API_KEY for Cohere, VOYAGE_API_KEY for Voyage, and `None` for the others, which sends no key.
    The usual proxy variables apply. Redirects are not followed.
    """

    def __init__(
        self,
        url: str,
        model: str,
        queries: Sequence[str],
        documents: Documents,
        *,
        api: Api | None = None,
        key_variable: str | None = USUAL_KEY,
        batch_size: int | None = None,
        timeout: float = 30.0,
        retries: int = 8,
        first_pause: float = 0.5,
    ) -> None:
        self._api = api or ("voyage" if urlsplit(url).hostname == "api.voyageai.com" else "cohere")
        if self._api not in get_args(Api):
            raise ValueError(f"{api!r} is no known API; choose from {', '.join(get_args(Api))}")
        # text-embeddings-inference refuses more than 32 texts, unless it is started otherwise.
        self._batch_size = (32 if self._api == "tei" else 100) if batch_size is None else batch_size
        if self._batch_size < 1 or retries < 0:
            raise ValueError("batch_size must be at least 1, and retries at least 0")
        key_variable = KEY_VARIABLES.get(self._api) if key_variable == USUAL_KEY else key_variable
        self._endpoint = Endpoint(url, key_variable, timeout, retries, first_pause)
        self._model, self._queries, self._documents = model, queries, documents

    def close(self) -> None:
        """Release the connection. The next call opens another."""
        self._endpoint.close()

    def __call__(self, query: int, ids: list[Id]) -> list[float]:
        texts = _texts(self._documents, ids)
        batches = (texts[first : first + self._batch_size] for first in range(0, len(texts), self._batch_size))
        return [distance for batch in batches for distance in self._distances(self._queries[query], batch)]

    def _distances(self, query: str, texts: list[str]) -> list[float]:
        sent = [text for text in texts if text.strip()]
        scores = iter(self._scores(query, sent) if sent else [])
        return [-next(scores) if text.strip() else BLANK_DISTANCE for text in texts]

    def _request(self, query: str, texts: list[str]) -> dict[str, object]:
        usual = {"model": self._model, "query": query, "documents": texts}
        match self._api:
            case "tei":
                return {"query": query, "texts": texts, "truncate": True, "raw_scores": True}
            case "voyage":
                return {**usual, "truncation": True}
            case "vllm":
                return {**usual, "truncate_prompt_tokens": -1, "use_activation": False}
        return {**usual, "top_n": len(texts)}

    def _scores(self, query: str, texts: list[str]) -> list[float]:
        reply = self._endpoint.post(self._request(query, texts))
        try:
            results = json.loads(reply)
            if self._api != "tei":
                results = results["data" if self._api == "voyage" else "results"]
            field = "score" if self._api == "tei" else "relevance_score"
            # Results come best first, each with its place in the request.
            scores = {result["index"]: float(result[field]) for result in results}
            return [scores[place] for place in range(len(texts))]
        except (KeyError, TypeError, ValueError):
            cause = f"did not score all {len(texts)} documents as api={self._api!r} expects"
            raise self._endpoint.failure(cause, reply) from None
