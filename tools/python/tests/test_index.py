"""The installed package, against NumPy's brute force."""

import os
import signal
import threading

import bimetric
import numpy as np
import pytest

RANDOM = np.random.default_rng(0)
HIDDEN, ASKED = RANDOM.normal(size=(2000, 10)), RANDOM.normal(size=(20, 10))
CHEAP, COSTLY = RANDOM.normal(size=(10, 24)), RANDOM.normal(size=(10, 32))
PROXY, EXPENSIVE, QUERIES, EXPENSIVE_QUERIES = HIDDEN @ CHEAP, HIDDEN @ COSTLY, ASKED @ CHEAP, ASKED @ COSTLY
DISTANCES = ((EXPENSIVE_QUERIES[:, None] - EXPENSIVE) ** 2).sum(axis=2)
TRUTH = np.argsort(DISTANCES)[:, :10]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    directory = tmp_path_factory.mktemp("index")
    bimetric.build(directory, PROXY)
    bimetric.attach(directory, EXPENSIVE)
    bimetric.verify(directory)
    return directory


def test_a_model_and_a_callable_find_the_true_neighbours(path):
    index = bimetric.Index(path)
    for metric in ({"expensive": EXPENSIVE_QUERIES}, {"scorer": lambda query, ids: DISTANCES[query, ids]}):
        answers = index.search(QUERIES, budget=2000, **metric)
        assert [answer.ids for answer in answers] == TRUTH.tolist()
        assert {answer.expensive_calls for answer in answers} == {2000}
        np.testing.assert_allclose(answers[3].distances, DISTANCES[3, TRUTH[3]], rtol=1e-4)


@pytest.mark.parametrize("form", ["u1", "i1", "<f2", ">f4", "<f8", "i8", "fortran", "strided", "list"])
def test_any_array_layout_gives_the_same_vectors(tmp_path, form):
    values = RANDOM.integers(0, 100, size=(50, 6))
    special = {
        "fortran": np.asfortranarray(values, np.float32),
        "strided": np.repeat(values.astype(np.float32), 2, axis=1)[:, ::2],
        "list": values.tolist(),
    }
    bimetric.build(tmp_path, special[form] if form in special else values.astype(form))
    np.testing.assert_array_equal(bimetric.Index(tmp_path).vectors(range(50)), values)


def test_ids_filters_and_segments(tmp_path):
    for name, rows in (("old", range(1000)), ("new", range(1000, 2000))):
        bimetric.build(tmp_path / name, PROXY[rows], ids=[f"d{row}" for row in rows])
    index = bimetric.Index(tmp_path / "old", tmp_path / "new")
    assert index.search(PROXY[1500], 1)[0].ids == ["d1500"]
    assert "d1500" not in index.search(PROXY[1500], deny={"d1500"})[0].ids
    assert index.search(PROXY[1500], allow=["d7", "d1500", "unknown"])[0].ids == ["d1500", "d7"]
    assert index.search(PROXY[7], allow=[])[0].ids == []
    with pytest.raises(KeyError, match="unknown"):
        index.vectors(["unknown"])


def test_a_derived_proxy_needs_one_array(tmp_path):
    bimetric.build(tmp_path, EXPENSIVE, derive="pca:10")
    assert [answer.ids for answer in bimetric.Index(tmp_path).search(EXPENSIVE_QUERIES)] == TRUTH.tolist()


def test_mistakes_are_ordinary_exceptions(path, tmp_path):
    index = bimetric.Index(path)
    for arguments, error, message in [
        ({"queries": np.zeros(5)}, ValueError, "5 dimensions where 24"),
        ({"queries": np.zeros((1, 0))}, ValueError, "0 dimensions"),
        ({"queries": np.zeros((2, 2, 24))}, ValueError, "shape"),
        ({"queries": QUERIES * np.nan}, ValueError, "NaN"),
        ({"expensive": EXPENSIVE_QUERIES[:3]}, ValueError, "20 queries and 3"),
        ({"method": "magic"}, ValueError, "choose from"),
        ({"allow": np.ones(2000, bool)}, ValueError, "mask"),
        ({"scorer": lambda query, ids: 1 / 0}, ZeroDivisionError, "division"),
        ({"scorer": lambda query, ids: [1.0]}, bimetric.BimetricError, "1 values for"),
    ]:
        with pytest.raises(error, match=message):
            index.search(**{"queries": QUERIES, **arguments})
    with pytest.raises(ValueError, match="2-D"):
        bimetric.build(tmp_path, np.zeros(5))
    with index:
        assert len(index.search(QUERIES)) == 20
    with pytest.raises(ValueError, match="closed"):
        index.search(QUERIES)


def test_ctrl_c_stops_a_build_and_a_search_that_have_released_the_gil(path, tmp_path):
    # Either job would run for many minutes. The timer's thread can run only if the GIL is free.
    index, many, large = bimetric.Index(path), np.tile(QUERIES, (20_000, 1)), RANDOM.random((300_000, 64), np.float32)
    for job in (
        lambda: index.search(many, list_size=2000, threads=1),
        lambda: bimetric.build(tmp_path, large, graph="vamana", build_list=2000, threads=1),
    ):
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            job()
    assert not (tmp_path / "graph.bim").exists()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_and_its_parent_both_search(path):
    index = bimetric.Index(path)
    expected = index.search(QUERIES)
    child = os.fork()
    same = all(index.search(QUERIES) == expected for _ in range(20))
    if child == 0:
        os._exit(0 if same else 1)
    assert same and os.waitpid(child, 0)[1] == 0


def test_a_recall_is_reached_and_a_higher_one_reads_more(path):
    index = bimetric.Index(path)
    truth = np.argsort(((QUERIES[:, None] - PROXY) ** 2).sum(axis=2))[:, :100]
    reads = []
    for recall in (0.8, 0.999):
        answers = index.search(QUERIES, 100, recall=recall)
        found = [len(set(answer.ids) & set(rows)) for answer, rows in zip(answers, truth, strict=True)]
        assert np.mean(found) / 100 >= recall - 0.01
        reads.append(sum(answer.reads for answer in answers))
    assert reads[0] < reads[1]
    assert index.info[0]["measured"]["recall"] > 0.9
    with pytest.raises(ValueError, match="recall"):
        index.search(QUERIES, recall=95)


def test_a_build_warns_of_data_that_makes_search_slow(tmp_path):
    with pytest.warns(UserWarning, match="code-bytes"):
        bimetric.build(tmp_path, np.random.default_rng(1).normal(size=(3000, 256)), code_bytes=16)


def test_texts_come_back_unchanged_and_anything_else_is_refused(tmp_path):
    texts = ["", " é\n\0", "🙂"]
    bimetric.build(tmp_path, np.eye(3), texts=np.array(texts, object))
    for wrong, message in (["a", None, "c"], "row 1 is None"), ("abc", "one string"), (["a"], "has 1 texts"):
        with pytest.raises(ValueError, match=message):
            bimetric.build(tmp_path, np.eye(3), texts=wrong)
    index = bimetric.Index(tmp_path)
    assert index.texts([2, 0, 1]) == [texts[2], texts[0], texts[1]]
    assert index.search([0, 1, 0], 1)[0].texts is None
    with pytest.raises(KeyError):
        index.texts([3])
