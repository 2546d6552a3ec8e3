"""Nearest-neighbour search from SSD: index with a cheap embedding model, answer with a costly one."""

from ._native import BimetricError
from .index import Answer, Embedder, Fetched, Id, Index, Ranker, Scorer
from .scorers import CrossEncoderScorer, RerankScorer
from .text import Document, Hit, TextIndex
from .update import Committed, Writer, copy
from .write import attach, build, verify

__all__ = [
    "Answer",
    "BimetricError",
    "Committed",
    "CrossEncoderScorer",
    "Document",
    "Embedder",
    "Fetched",
    "Hit",
    "Id",
    "Index",
    "Ranker",
    "RerankScorer",
    "Scorer",
    "TextIndex",
    "Writer",
    "attach",
    "build",
    "copy",
    "verify",
]
