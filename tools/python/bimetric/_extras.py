"""Imports of the packages that are installed only on request."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needing(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        message = f"{error.name} is not installed; run: pip install 'bimetric[{extra}]'"
        raise ModuleNotFoundError(message, name=error.name) from None
