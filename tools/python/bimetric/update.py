"""Changing and copying an index. Each call releases the GIL and stops at Ctrl-C."""

import json
import threading
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike, fspath

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from .write import Metric, _as_text, _stored, _texts, _warn_of_weak_file_system


def _ids(ids: Iterable[object]) -> list[str]:
    if isinstance(ids, (str, bytes)):
        raise ValueError("the ids are one string; give a list of them")
    if getattr(ids, "dtype", None) == np.bool_:
        raise ValueError("the ids are a mask; give numpy.flatnonzero(mask)")
    return [_as_text(each) for each in ids]


@dataclass(frozen=True, slots=True)
class Committed:
    """What a commit has done. `rows` are the numbers of the new rows, in the order in which they were given."""

    version: int
    rows: range
    deleted: int
    replaced: int
    live_rows: int


class Writer:
    """Changes the index in `path`. Any number may be open, in any processes; they commit one at a time.

    With `create`, the first insert makes the index if there is none, under `metric`. `wait` is the most seconds to
    wait for another writer. Without `compacts`, commits leave compaction to `compact_if_due`.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        *,
        create: bool = False,
        metric: Metric = "l2",
        wait: float = 60.0,
        compacts: bool = True,
        memory: int | None = None,
        threads: int | None = None,
    ) -> None:
        self._writer = _native.Writer(path, metric if create else None, wait, compacts, (memory, threads))
        self._turn = threading.Lock()

    def insert(
        self,
        vectors: ArrayLike,
        *,
        ids: Iterable[object] | None = None,
        texts: Iterable[str] | None = None,
        models: Mapping[str, ArrayLike] | None = None,
        replace: bool = False,
        delete: Iterable[object] = (),
    ) -> Committed:
        """Add rows in one commit, which is on disk when this returns. `models` has their vectors under each model.

        An id that is live is refused, unless `replace` is set. The ids in `delete` go first, in the same commit.
        """
        return self._commit(
            delete,
            vectors=_stored(vectors),
            ids=None if ids is None else _ids(ids),
            texts=None if texts is None else _texts(texts),
            models={name: _stored(stored) for name, stored in (models or {}).items()},
            replace=replace,
        )

    def delete(self, ids: Iterable[object]) -> Committed:
        """Delete the rows with these ids, or with these numbers if the index has no ids. Unknown ones are no error."""
        return self._commit(ids)

    def _commit(self, delete: Iterable[object], **rows: object) -> Committed:
        no_rows: dict[str, object] = {"vectors": None, "ids": None, "texts": None, "models": {}, "replace": False}
        changes = no_rows | rows | {"delete": _ids(delete)}
        with self._turn:
            done = json.loads(self._writer.commit(changes))
        if done["warning"]:
            warnings.warn(done["warning"], stacklevel=3)
        new_rows = range(done["rows"]["start"], done["rows"]["end"])
        return Committed(done["version"], new_rows, done["deleted"], done["replaced"], done["live_rows"])

    def compact(self) -> None:
        """Merge all rows into one segment, and give back the space of the deleted ones."""
        with self._turn:
            self._writer.compact()

    def compact_if_due(self) -> bool:
        """Run the compaction that a commit would go on to, and say whether one was due."""
        with self._turn:
            return self._writer.compact_if_due()


def copy(
    path: str | PathLike[str], destination: str | PathLike[str], *, retain: float = 3600, storage_timeout: float = 30
) -> None:
    """Copy the newest version of an index, while others write to it. Either side may be an `s3://` URL.

    A directory must hold no index, or an unchanged copy from a bucket. In a bucket the version is replaced, and the
    files of earlier ones stay for `retain` seconds.
    """
    reach = {"cache": None, "cache_bytes": None, "timeout": storage_timeout, "retain": retain}
    _native.copy(path, destination, reach)
    if "://" not in fspath(destination):
        _warn_of_weak_file_system(destination)
