"""Embedders, rankers, round trips, and what is left when a callback fails."""

import bimetric
import numpy as np
import pytest
from test_index import DISTANCES, EXPENSIVE, EXPENSIVE_QUERIES, PROXY, QUERIES, TRUTH

IDS = [f"d{row}" for row in range(len(PROXY))]


def rows_of(ids):
    return [int(each[1:]) for each in ids]


@pytest.fixture
def index(tmp_path):
    bimetric.build(tmp_path, PROXY, ids=IDS)
    return bimetric.Index(tmp_path)


def test_an_embedder_is_asked_once_for_each_row_that_is_not_attached(tmp_path, index):
    bimetric.attach(tmp_path, EXPENSIVE[:500], ids=IDS[:500], name="large")
    asked = []

    def embed(_, ids):
        asked.extend(rows_of(ids))
        return EXPENSIVE[rows_of(ids)]

    settings = {"expensive": EXPENSIVE_QUERIES, "model": "large", "embedder": embed, "budget": 2000}
    assert {answer.expensive_calls for answer in index.search(QUERIES, keep=False, **settings)} == {1500}
    asked.clear()
    answers = index.search(QUERIES, **settings)
    assert [answer.rows for answer in answers] == TRUTH.tolist()
    assert [answer.expensive_calls for answer in answers] == [1500] + [0] * 19
    assert sorted(asked) == [*range(500, 2000)]
    np.testing.assert_array_equal(bimetric.Index(tmp_path).vectors(IDS, model="large"), EXPENSIVE.astype("f4"))


def test_a_ranker_gives_the_order_and_its_mistakes_are_counted(index):
    def rank(query, ids):
        return ["made up", *sorted(ids, key=lambda each: DISTANCES[query, int(each[1:])])]

    answers = index.search(QUERIES, ranker=rank, window=30, round_trips=12)
    assert {(answer.round_trips, answer.repairs) for answer in answers} == {(12, 12)}
    assert np.mean([np.isin(answer.rows, truth) for answer, truth in zip(answers, TRUTH, strict=True)]) > 0.95


@pytest.mark.parametrize("failure", [RuntimeError("out of credit"), KeyboardInterrupt()])
def test_the_answers_before_a_failure_come_with_it(index, failure):
    def score(query, ids):
        if query == 3:
            raise failure
        return DISTANCES[query, rows_of(ids)]

    with pytest.raises(type(failure)) as raised:
        index.search(QUERIES, scorer=score, round_trips=3)
    assert raised.value is failure
    assert failure.answers == index.search(QUERIES[:3], scorer=score, round_trips=3)
    assert [answer.round_trips for answer in failure.answers] == [3, 3, 3]
