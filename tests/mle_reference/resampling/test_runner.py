import contextlib
import os
import signal
import time

import numpy as np
import pandas as pd
import pytest

import mle_reference as mle
from mle_reference import progress
from mle_reference.resampling.runner import Runner


def run(task, count=12, seed=1, workers=1, scheduler=None, checkpoint=None, key="key", show=False):
    return Runner(count, seed, workers, scheduler, checkpoint, show).run(task, "Test", key)


def drawing(calls=None, stop_at=None):
    def task(rng):
        if calls is not None:
            if len(calls) == stop_at:
                raise KeyboardInterrupt
            calls.append(1)
        return {"status": "ok", "value": rng.random()}

    return task


def dying_once(marker):
    """A task that kills the worker in which it meets one chosen replicate, the first time only."""
    chosen, parent = run(drawing()).records[7]["value"], os.getpid()

    def task(rng):
        value = rng.random()
        time.sleep(0.05)
        if value == chosen and os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {"status": "ok", "value": value}

    return task


def numbers_in(checkpoint):
    return sorted(int(line[1:].partition(",")[0]) for line in checkpoint.read_text().splitlines()[1:])


@pytest.fixture(scope="module")
def corn():
    return mle.ErrorsInVariables("corn_yield ~ nitrogen", mle.datasets.load("corn"), error_var={"nitrogen": 10}).fit()


def test_a_run_resumes_and_extends(tmp_path):
    """Identity: interrupted, torn in mid-line, resumed with no seed and then extended, it equals a straight run."""
    path, calls = tmp_path / "run.jsonl", []
    with pytest.raises(KeyboardInterrupt):
        run(drawing(calls, stop_at=5), checkpoint=path)
    with path.open("a") as file:
        file.write('[5, {"status": "o')
    assert run(drawing(calls), seed=None, checkpoint=path) == run(drawing())
    assert run(drawing(calls), 20, checkpoint=path) == run(drawing(), 20)
    assert run(drawing(calls), 8, checkpoint=path) == run(drawing(), 8)
    assert len(calls) == 20
    assert numbers_in(path) == list(range(20))


def test_a_checkpoint_knows_its_own_run(tmp_path):
    """Behaviour: another task, another seed and somebody else's file are refused, and nothing is overwritten."""
    path, other = tmp_path / "run.jsonl", tmp_path / "data.csv"
    run(drawing(), checkpoint=path)
    other.write_text("a,b\n1,2")
    for changes, message in (({"key": "new"}, "another model"), ({"seed": 2}, "seed 1")):
        with pytest.raises(mle.InputError, match=message):
            run(drawing(), checkpoint=path, **changes)
    with pytest.raises(mle.InputError, match="not a checkpoint"):
        run(drawing(), checkpoint=other)
    assert other.read_text() == "a,b\n1,2"


def test_other_data_make_another_run(corn, tmp_path):
    """Behaviour: the same fit made again resumes, and a fit to changed data does not."""
    options = {"seed": 1, "checkpoint": tmp_path / "run.jsonl"}
    mle.bootstrap(corn, 3, **options)
    mle.bootstrap(corn.model.with_data(corn.model.data).fit(), 4, **options)
    with pytest.raises(mle.InputError, match="another model, data"):
        mle.bootstrap(corn.model.with_data(corn.model.data[::-1]).fit(), 4, **options)


def test_failures_are_counted_and_bugs_are_not_hidden():
    """Behaviour: unusable data are an outcome with a reason; an error in the code stops the run."""

    def task(rng):
        if rng.random() < 0.5:
            raise mle.InputError("No luck.")
        return {"status": "boundary"}

    result = run(task, 40)
    failed = sum(record["value"] < 0.5 for record in run(drawing(), 40).records)
    assert result.counts == {"ok": 0, "boundary": 40 - failed, "failed": failed}
    assert f"({failed}): No luck." in result.notes()[1]
    with pytest.raises(AttributeError):
        run(lambda rng: rng.nonsense)


def test_a_run_without_a_seed_names_one():
    """Identity: the reported seed repeats the run, and a generator serves as a seed."""
    first = run(drawing(), seed=None)
    assert run(drawing(), seed=first.seed) == first
    assert run(drawing(), seed=np.random.default_rng(3)) == run(drawing(), seed=np.random.default_rng(3))


def test_progress_goes_to_standard_error(capsys, monkeypatch):
    """Behaviour: a log gets plain lines."""
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    run(drawing(), 3, show=True)
    out, err = capsys.readouterr()
    assert (out, err.startswith("Test...\nTest: 1 of 3")) == ("", True)


@pytest.mark.parametrize(
    "options",
    [
        {"count": 1},
        {"count": 10**7},
        {"workers": 0},
        {"seed": -1},
        {"scheduler": "x"},
        {"workers": None, "scheduler": 3},
    ],
)
def test_bad_options(options):
    """Behaviour: each is refused before any work."""
    with pytest.raises(mle.InputError):
        run(drawing(), **options)


@pytest.mark.slow
def test_local_workers_change_nothing_even_if_one_dies(corn, tmp_path):
    """Identity: two processes give the bits of one, and a killed worker's replicates are run again."""
    one, two = (mle.bootstrap(corn, 20, seed=1, workers=workers).draws for workers in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert run(dying_once(tmp_path / "died"), workers=2, checkpoint=tmp_path / "run") == run(drawing())
    assert (tmp_path / "died").exists()
    assert numbers_in(tmp_path / "run") == list(range(12))


@pytest.mark.slow
def test_a_dask_cluster_changes_nothing_even_if_a_worker_dies(corn, tmp_path):
    """Identity: on a cluster of this test's own processes, no replicate is lost, changed or counted twice."""
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **settings)
    with contextlib.closing(cluster):
        address = cluster.scheduler_address
        there = run(dying_once(tmp_path / "died"), 30, workers=None, scheduler=address, checkpoint=tmp_path / "run")
        assert (tmp_path / "died").exists()
        assert there == run(drawing(), 30)
        assert numbers_in(tmp_path / "run") == list(range(30))
        draws = mle.bootstrap(corn, 20, seed=1, scheduler=address).draws
    pd.testing.assert_frame_equal(draws, mle.bootstrap(corn, 20, seed=1, workers=1).draws, check_exact=True)
