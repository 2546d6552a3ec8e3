"""The writer, against NumPy's brute force."""

from concurrent.futures import ThreadPoolExecutor

import bimetric
import numpy as np
import pytest

RANDOM = np.random.default_rng(0)
PROXY, QUERIES = RANDOM.normal(size=(700, 8)), RANDOM.normal(size=(5, 8))


def nearest(rows):
    return [[rows[at] for at in np.argsort(((PROXY[rows] - query) ** 2).sum(axis=1))[:5]] for query in QUERIES]


def test_a_handle_keeps_its_version_until_it_is_refreshed(tmp_path):
    def insert(rows, **more):
        return writer.insert(PROXY[rows], ids=rows, texts=map(str, rows), models={"default": PROXY[rows]}, **more)

    def found(index):
        return [list(map(int, it.texts)) for it in index.search(QUERIES, 5, expensive=QUERIES, with_texts=True)]

    writer = bimetric.Writer(tmp_path / "index", create=True)
    insert(range(600))
    old = bimetric.Index(tmp_path / "index")
    with pytest.raises(ValueError, match='row 0 has the id "590"'):
        insert(range(590, 700))
    assert insert(range(590, 700), replace=True, delete=range(100)) == bimetric.Committed(
        2, range(600, 710), 100, 10, 600
    )
    writer.compact()
    assert not writer.compact_if_due()
    bimetric.copy(tmp_path / "index", tmp_path / "backup")
    assert (found(old), old.version) == (nearest(range(600)), 1)
    for new in (old.refreshed(), bimetric.Index(tmp_path / "backup")):
        assert (found(new), new.version, len(new)) == (nearest(range(100, 700)), 2, 600)
        with pytest.raises(KeyError):
            new.texts([5])


def test_an_index_without_ids_goes_by_row_and_threads_share_a_writer(tmp_path):
    bimetric.build(tmp_path, PROXY)
    writer = bimetric.Writer(tmp_path)
    with ThreadPoolExecutor(4) as pool:
        assert sum(done.deleted for done in pool.map(writer.delete, np.arange(600).reshape(20, 30))) == 600
    answers = bimetric.Index(tmp_path).search(QUERIES, 5, allow=range(500, 650))
    assert [answer.ids for answer in answers] == nearest(range(600, 650))


def test_mistakes_are_refused(tmp_path):
    with pytest.raises(ValueError, match="not an index"):
        bimetric.Writer(tmp_path)
    writer = bimetric.Writer(tmp_path, create=True)
    writer.insert(PROXY[:3], ids=["1", "2", "12"])
    for mistake, message in (("12", "one string"), (np.array([True, False]), "mask")):
        with pytest.raises(ValueError, match=message):
            writer.delete(mistake)
    assert len(bimetric.Index(tmp_path)) == 3
