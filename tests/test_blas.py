"""The limit on BLAS's threads, when runs begin and end on several threads."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from thimble_blackjax._core.blas import single_threaded


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def workers():
    """Two threads that stay alive, while this one holds a limit of its own, as a user's may."""
    with threadpool_limits(2, user_api="blas"):
        if {pool.get("threading_layer") for pool in threadpool_info()} != {"pthreads"}:
            pytest.skip("this BLAS has no pool for the whole process")
        with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
            yield one, other


def test_the_last_of_two_runs_restores_the_limit_that_the_first_set(workers):
    runs, seen = [single_threaded(), single_threaded()], []
    for worker, run in zip(workers, runs, strict=True):
        worker.submit(run.__enter__).result()
        seen.append(threads())
    for worker, run in zip(workers, runs, strict=True):
        worker.submit(run.__exit__, None, None, None).result()
        seen.append(threads())
    assert seen == [{1}, {1}, {1}, {2}]


def test_a_failed_run_on_another_thread_leaves_the_limit_to_the_user(workers):
    @single_threaded()
    def fail():
        raise ValueError(threads())

    assert workers[0].submit(fail).exception().args == ({1},)
    assert threads() == {2}
    with threadpool_limits(1, user_api="blas"):
        assert threads() == {1}
