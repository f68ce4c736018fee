import json
import os
import signal
import threading
import time

import pytest
from click.testing import CliRunner
from helpers import DATA, bump_hunt, small_model

import countsig_hep as cs
from countsig_hep.cli import main

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def test_scheduler_option(client):
    arguments = ["crosscheck", str(DATA / "workspaces" / "onoff.json"), "--json", "--ntoys", "3000"]
    remote = CliRunner().invoke(main, [*arguments, "--scheduler", client.scheduler.address])
    assert json.loads(remote.stdout) == json.loads(CliRunner().invoke(main, arguments).stdout)


def test_a_global_significance(client):
    files = bump_hunt("modest")
    remote = cs.studies.grid(*files, global_significance=True, executor=client)
    assert remote == cs.studies.grid(*files, global_significance=True)


def test_a_worker_killed_mid_run_changes_nothing(client):
    data, pdf = small_model("mixed_modifiers")
    scheduler, victim = client.cluster.scheduler, next(iter(client.run(os.getpid).values()))
    started, left_at_kill = scheduler.n_tasks, []

    def kill():
        deadline = time.monotonic() + 60
        while scheduler.n_tasks < started + 10 and time.monotonic() < deadline:
            time.sleep(0.005)
        left_at_kill.append(sum(len(w.processing) for w in scheduler.workers.values()))
        os.kill(victim, signal.SIGKILL)

    killer = threading.Thread(target=kill)
    killer.start()
    toys = cs.infer.toy_significance(data, pdf, ntoys=60_000, seed=3, executor=client)
    killer.join()
    assert left_at_kill[0] > 0
    assert toys == cs.infer.toy_significance(data, pdf, ntoys=60_000, seed=3)


def test_a_lost_cluster_is_one_message():
    cluster = distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    )
    arguments = ["crosscheck", str(DATA / "workspaces" / "onoff.json"), "--ntoys", "1000000"]

    def close():
        deadline = time.monotonic() + 60
        while cluster.scheduler.n_tasks < 5 and time.monotonic() < deadline:
            time.sleep(0.01)
        cluster.close()

    closer = threading.Thread(target=close)
    closer.start()
    result = CliRunner().invoke(main, [*arguments, "--scheduler", cluster.scheduler_address])
    closer.join()
    assert result.exit_code == 1
    assert "Error: the workers were lost" in result.stderr
