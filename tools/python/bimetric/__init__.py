"""Nearest-neighbour search from SSD: index with a cheap embedding model, answer with a costly one."""

from ._native import BimetricError
from .index import Answer, Embedder, Fetched, Id, Index, Ranker, Scorer
from .scorers import CrossEncoderScorer, RerankScorer
from .update import Committed, Writer, copy
from .write import attach, build, verify

__all__ = [
    "Answer",
    "BimetricError",
    "Committed",
    "CrossEncoderScorer",
    "Embedder",
    "Fetched",
    "Id",
    "Index",
    "Ranker",
    "RerankScorer",
    "Scorer",
    "Writer",
    "attach",
    "build",
    "copy",
    "verify",
]
