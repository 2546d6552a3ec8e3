"""Vector files in the big-ann layout."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

ELEMENTS = {".fbin": "<f4", ".f16bin": "<f2", ".u8bin": "u1"}


def read_vectors(path: Path) -> NDArray[Any]:
    rows, dim = np.fromfile(path, "<u4", 2)
    return np.fromfile(path, ELEMENTS[path.suffix], offset=8).reshape(rows, dim)


def write_vectors(path: Path, vectors: NDArray[Any]) -> None:
    with path.open("wb") as file:
        np.array(vectors.shape, "<u4").tofile(file)
        vectors.tofile(file)
