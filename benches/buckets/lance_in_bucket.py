"""LanceDB with IVF-PQ on the same server. It keeps the partitions that it has read in RAM, and never the rows."""

from functools import partial
from typing import Any

import lancedb
import numpy as np
import pyarrow
from bucket_data import DataSet, K, run_pass
from s3_relay import Relay
from s3_server import environment

PROBES_AND_REFINEMENT = ((12, 3), (20, 3), (32, 4), (64, 6), (160, 10))
TIMED_QUERIES = 15


def connect(url: str, port: int) -> Any:
    settings = {name.lower(): value for name, value in environment(port).items()}
    settings |= {"allow_http": "true", "aws_region": "us-east-1"}
    return lancedb.connect(url, storage_options=settings, session=lancedb.Session())


def build(data: DataSet, url: str, port: int) -> Any:
    rows, dim = data.base.shape
    vectors = pyarrow.FixedSizeListArray.from_arrays(np.asarray(data.base, np.float32).ravel(), dim)
    strings = {"id": list(map(data.id, range(rows))), "text": list(map(data.text, range(rows)))}
    table = connect(url, port).create_table("base", pyarrow.table({**strings, "vector": vectors}), mode="overwrite")
    table.create_index(metric=data.metric, num_partitions=round(rows**0.5), num_sub_vectors=dim // 4)
    return table


def measure_lancedb(data: DataSet, url: str, wire: Relay, recall: float) -> dict[str, object]:
    table = build(data, url, wire.server_port)

    def search(probes: int, refinement: int, query: int) -> list[int]:
        request = table.search(data.queries[query].astype(np.float32)).nprobes(probes).refine_factor(refinement)
        found = request.select(["id", "text", "_distance"]).limit(K).to_arrow()["id"].to_pylist()
        return [int(each.rpartition("-")[2]) for each in found]

    def open_afresh(query: int) -> None:
        """One probe for another query loads the centroids and the files' headers, as opening does for us."""
        nonlocal table
        table = connect(url, wire.port).open_table("base")
        search(1, 1, query - 1)

    for setting in PROBES_AND_REFINEMENT:
        run = partial(run_pass, partial(search, *setting), data, wire)
        if (reached := run().recall) >= recall:
            break
    cold = run(prepare=open_afresh, count=TIMED_QUERIES)
    run(count=TIMED_QUERIES)
    warm = run(count=TIMED_QUERIES)
    return {"probes and refinement": setting, "recall": reached, "cold": cold.summary(), "warm": warm.summary()}
