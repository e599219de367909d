"""Permutations that are interrupted, or that run on a dask cluster."""

import os
import signal

import pytest
import twin
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import napari_svcm as svcm
from napari_svcm.inference.permutation import NullProblem

DRAWS = 240


@pytest.fixture(scope="module")
def case():
    test = svcm.fit(twin.ragged_cohort()[0], "age + site", bandwidth=2).test("age")
    return test, svcm.correct(test, "fwe", DRAWS, seed=5).p


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def test_a_run_resumes_from_its_checkpoint(case, tmp_path, monkeypatch):
    test, expected = case
    path = tmp_path / "run.checkpoint"

    def interrupt(_, fraction):
        if fraction > 0.5:
            raise svcm.Cancelled

    with pytest.raises(svcm.Cancelled):
        svcm.correct(test, "fwe", DRAWS, seed=5, checkpoint=path, progress=interrupt)
    path.write_bytes(path.read_bytes() + b"239 1")  # a line that a kill cut short
    with pytest.raises(svcm.InputError, match="not a checkpoint of this analysis"):
        svcm.correct(test, "fwe", DRAWS, seed=6, checkpoint=path)

    scored, score = [], NullProblem.largest_score
    monkeypatch.setattr(NullProblem, "largest_score", lambda *args: scored.append(args[1]) or score(*args))
    assert_array_equal(svcm.correct(test, "fwe", DRAWS, seed=5, checkpoint=path).p, expected)
    assert sorted(scored) == list(range(DRAWS // 2, DRAWS))
    assert not path.exists()


def test_another_file_is_never_taken_for_a_checkpoint(case, tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("mine")
    with pytest.raises(svcm.InputError):
        svcm.correct(case[0], "fwe", 5, checkpoint=path)
    assert path.read_text() == "mine"


def test_a_cluster_gives_the_same_p_values_and_gets_the_data_once(case, client):
    test, expected = case
    assert_array_equal(svcm.correct(test, "fwe", DRAWS, seed=5, client=client.scheduler.address).p, expected)
    received = client.run(lambda dask_worker: [entry["keys"] for entry in dask_worker.transfer_incoming_log])
    assert sum(len(keys) for log in received.values() for keys in log) <= 1  # the first worker passes it on


@pytest.mark.parametrize("victims", [1, 2])
def test_workers_may_die_mid_run(case, client, victims):
    test, expected = case
    client.wait_for_workers(2)
    doomed = list(client.run(os.getpid).values())[:victims]

    def kill(_, fraction):
        while fraction > 0.2 and doomed:
            assert fraction < 1
            os.kill(doomed.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

    assert_array_equal(svcm.correct(test, "fwe", DRAWS, seed=5, client=client, progress=kill).p, expected)
    assert not doomed
