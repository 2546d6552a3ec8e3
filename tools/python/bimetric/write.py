"""Building an index and attaching models. Each releases the GIL and stops at Ctrl-C."""

import warnings
from collections.abc import Iterable
from os import PathLike
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native

Metric = Literal["l2", "cosine", "ip"]
Graph = Literal["partition", "vamana", "nsg", "exact", "cover-tree"]
ELEMENTS = {"float32": "f32", "float16": "f16", "bfloat16": "bf16", "uint8": "u8", "int8": "i8"}


def _stored(vectors: ArrayLike) -> tuple[NDArray[np.uint8], int, str]:
    """An array that is already in a stored type and in C order, a memory map included, is not copied."""
    array = np.asarray(vectors)
    if array.ndim != 2:
        raise ValueError(f"the vectors have the shape {array.shape}; give a 2-D array with a row for each")
    if array.dtype.name not in ELEMENTS:
        array = array.astype(np.float32, casting="same_kind")
    array = np.ascontiguousarray(array, array.dtype if array.dtype.isnative else array.dtype.newbyteorder())
    return array.reshape(-1).view(np.uint8), array.shape[1], ELEMENTS[array.dtype.name]


def _as_text(each: object) -> str:
    return each.decode() if isinstance(each, bytes) else str(each)


def _texts(texts: Iterable[str]) -> list[str]:
    if isinstance(texts, str):
        raise ValueError("texts is one string; give a list with a text for each vector")
    listed = list(texts)
    for row, text in enumerate(listed):
        if not isinstance(text, str):
            raise ValueError(f'the text of row {row} is {text!r:.40}; give a string, or "" for none')
    return listed


def _warn_of_weak_file_system(path: str | PathLike[str]) -> None:
    for warning in _native.weakened_guarantees(path):
        warnings.warn(warning, stacklevel=3)


def build(
    path: str | PathLike[str],
    vectors: ArrayLike,
    *,
    ids: Iterable[object] | None = None,
    texts: Iterable[str] | None = None,
    metric: Metric = "l2",
    graph: Graph = "partition",
    degree: int = 64,
    build_list: int = 125,
    alpha: float = 1.2,
    tree_t: float = 1.0,
    seed: int = 0,
    code_bytes: int | None = None,
    codes_on_disk: bool = False,
    reader_memory: int | None = None,
    derive: str | None = None,
    memory: int | None = None,
    threads: int | None = None,
) -> None:
    """Build an index of proxy vectors in the directory `path`, as `bimetric build` does.

    Ids are kept as text, and `texts` are stored compressed. `memory` is in bytes, beyond the arguments, and so
    is `reader_memory`, the most that a reader holds at rest. With `derive`, such as "pca:128", the proxy is made
    from `vectors`, which are attached in the same step. It warns if the data makes search slow.
    """
    settings = {
        "metric": metric,
        "graph": graph,
        "degree": degree,
        "build_list": build_list,
        "alpha": alpha,
        "tree_t": tree_t,
        "seed": seed,
        "code_bytes": code_bytes,
        "codes_on_disk": codes_on_disk,
        "reader_memory": reader_memory,
        "derive": derive,
    }
    names = None if ids is None else [_as_text(each) for each in ids]
    stored_texts = None if texts is None else _texts(texts)
    if warning := _native.build(path, _stored(vectors), names, stored_texts, settings, (memory, threads)):
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    _warn_of_weak_file_system(path)


def attach(
    path: str | PathLike[str],
    vectors: ArrayLike,
    *,
    ids: Iterable[object] | None = None,
    name: str = "default",
    metric: Metric | None = None,
    memory: int | None = None,
) -> None:
    """Store an expensive model's vector for each row. The metric defaults to the index's.

    With `ids`, the vectors are of those rows only. They add to earlier ones, and an embedder fills in the rest.
    """
    names = None if ids is None else [_as_text(each) for each in ids]
    _native.attach(path, _stored(vectors), names, name, metric, (memory, None))
    _warn_of_weak_file_system(path)


def verify(path: str | PathLike[str]) -> None:
    """Check every checksum and the graph's invariants, and raise if any fails."""
    _native.verify(path)
