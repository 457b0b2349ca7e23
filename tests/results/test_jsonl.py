import json

import numpy as np
import pytest

from radar_pipeline.results.jsonl import lines


@pytest.mark.parametrize("count", [1, 511, 512, 513, 1024, 1100])
def test_every_row_is_written_once_however_many_there_are(count):
    columns = {"bin": np.arange(count), "tone": np.zeros(count, np.int64), "pair": np.arange(2 * count).reshape(-1, 2)}
    rows = [json.loads(line) for line in b"".join(lines(columns)).splitlines()]
    assert rows == [{"v": 1, "bin": n, "tone": 0, "pair": [2 * n, 2 * n + 1]} for n in range(count)]
