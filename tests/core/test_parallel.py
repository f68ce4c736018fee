import pickle
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from os import _exit

import numpy as np
import pytest

from countsig_hep.core import Workers, progress_bar


class Counting(ProcessPoolExecutor):
    sent = 0

    def submit(self, *arguments):
        self.sent += len(pickle.dumps(arguments))
        return super().submit(*arguments)


def test_the_function_is_not_sent_with_every_task():
    large = partial(np.take, np.arange(125_000))
    with Counting(2, get_context("spawn")) as pool, Workers(large, pool) as workers:
        for _ in range(3):
            assert dict(workers.completed(range(100))) == {i: i for i in range(100)}
    assert 1e6 < pool.sent < 1e7


def test_lost_workers_are_one_message():
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        Workers(_exit, pool) as workers,
        pytest.raises(BrokenExecutor, match="workers were lost"),
    ):
        list(workers.completed([1]))


@pytest.mark.parametrize(("show", "shown"), [(True, False), ("always", True), (False, False)])
def test_a_redirected_stream_gets_a_bar_only_on_request(capsys, show, shown):
    with progress_bar(10, "toy", show) as bar:
        assert bar.disable != shown
