"""Fits on Dask frames, against the same fits in memory."""

import os
import pickle
import subprocess
import sys
import time
from contextlib import nullcontext
from itertools import pairwise
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import FAMILIES, RANDOM_PARTS, simulate

import glmmcov as gc
from glmmcov.design.partitioned import kept, reader
from glmmcov.likelihood.laplace import on_sample

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

BETWEEN = "y ~ scale(x) + center(z):b + macro + (1 | a:g, cov=unstructured)"


def split(frame, edges=(0, 90, 90, 250, None)):
    """Partitions of unequal sizes, one of them empty."""
    parts = [frame.iloc[start:stop] for start, stop in pairwise(edges)]
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=frame.iloc[:0])


@pytest.fixture(scope="module")
def counts():
    data = simulate("poisson", "log", n=600, level=1).assign(macro=lambda d: np.sin(d["g"]))
    data.loc[590:, ["b", "g", "macro"]] = "only here", 99, 0.5
    data.loc[[3, 400], "x"] = np.nan
    return data


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as own,
    ):
        yield own


def assert_same(fit, other):
    pd.testing.assert_frame_equal(fit.tidy().drop(columns="df"), other.tidy().drop(columns="df"), atol=1e-6, rtol=1e-5)
    assert (fit.loglik, fit.nobs) == (pytest.approx(other.loglik, abs=1e-6), other.nobs)
    for key in other.varcorr:
        assert_allclose(fit.varcorr[key], other.varcorr[key], atol=1e-6)
        assert list(fit.ranef[key].index) == list(other.ranef[key].index)
        assert_allclose(fit.ranef[key], other.ranef[key], atol=1e-5)


@pytest.mark.parametrize("engine", ["laplace", "2pl", "fe", "pql"])
def test_a_cluster_gives_the_fit_in_memory(client, counts, engine):
    with client.as_current(), dask.config.set(scheduler=client):
        fit = gc.glmer(BETWEEN, split(counts), "poisson", engine=engine)
        summary = str(fit)
    other = gc.glmer(BETWEEN, counts, "poisson", engine=engine)
    assert_same(fit, other)
    assert summary == str(other)


def test_bootstrap_and_study_run_on_a_cluster(client, counts):
    fit = gc.glmer("y ~ x + (1 | g)", counts, "poisson")
    here = fit.bootstrap(4, seed=1, progress=False), fit.study(["pql"], 3, seed=1, progress=False)
    with client.as_current(), joblib.parallel_config(backend="dask", client=client):
        there = (
            fit.bootstrap(4, seed=1, n_jobs=2, progress=False),
            fit.study(["pql"], 3, seed=1, n_jobs=2, progress=False),
        )
    pd.testing.assert_frame_equal(there[0].samples, here[0].samples)
    pd.testing.assert_frame_equal(there[1].fixed, here[1].fixed)


def failing_at(monkeypatch, last_call, look):
    """Makes a fit look around before each of its reads and passes, and be interrupted at one."""
    reduce, seen = reader._reduced, []

    def watched(*arguments):
        seen.append(look())
        if len(seen) == last_call:
            raise KeyboardInterrupt
        return reduce(*arguments)

    monkeypatch.setattr(reader, "_reduced", watched)
    monkeypatch.setattr(reader, "MOST_IN_MEMORY", 0)
    return seen


@pytest.mark.parametrize("last_call", [3, None])
def test_the_workers_keep_the_rows_until_the_fit_ends(client, counts, monkeypatch, last_call):
    def files():
        found = client.run(lambda dask_worker: len(list(Path(dask_worker.local_directory).glob("*.rows"))))
        return sum(found.values())

    with dask.config.set(scheduler=client):
        model = gc.GLMM("y ~ x + (1 | g)", split(counts), "poisson")
        seen = failing_at(monkeypatch, last_call, files)
        with pytest.raises(KeyboardInterrupt) if last_call else nullcontext() as held_traceback:
            model.fit()
    assert seen[0] == 4
    deadline = time.monotonic() + 60  # the workers hear of it a little later
    while (files() or any(client.has_what().values())) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert (files(), any(client.has_what().values())) == (0, False), held_traceback


@pytest.mark.parametrize("case", ["whole", "interrupted", "full disk"])
def test_a_local_fit_reads_each_partition_once_and_leaves_no_file(counts, monkeypatch, tmp_path, case):
    reads = []

    def no_room(*_, **__):
        raise OSError("No space left on device")

    frame = split(counts).map_partitions(lambda part: reads.append(None) or part, meta=counts.iloc[:0])
    with dask.config.set(scheduler="sync", temporary_directory=str(tmp_path)):
        model = gc.GLMM("y ~ x + (1 | g)", frame, "poisson")
        reads.clear()
        seen = failing_at(monkeypatch, 3 * (case == "interrupted"), lambda: len(list(tmp_path.glob("*/*"))))
        if case == "full disk":
            monkeypatch.setattr(kept.OnDisk, "__init__", no_room)
        with pytest.raises(KeyboardInterrupt) if case == "interrupted" else nullcontext() as held_traceback:
            assert_same(model.fit(), gc.glmer("y ~ x + (1 | g)", counts, "poisson"))
    assert (set(seen), len(reads) == 4) == (({0}, False) if case == "full disk" else ({4}, True))
    assert not list(tmp_path.iterdir()), held_traceback


def test_a_file_travels_to_another_worker_as_its_contents(tmp_path):
    assert pickle.loads(pickle.dumps(kept.OnDisk(iter("abc"), str(tmp_path)))) == ["a", "b", "c"]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("engine", ["laplace", "2pl", "fe", "pql"])
def test_arrays_may_arrive_at_any_byte_of_a_message(counts, monkeypatch, engine):
    reduce, dumps = reader._reduced, pytest.importorskip("cloudpickle").dumps

    def sent(value):
        buffers = []
        rest = dumps(value, 5, buffer_callback=buffers.append)
        return pickle.loads(rest, buffers=[memoryview(bytearray(b"\0" + own.raw()))[1:] for own in buffers])

    def over_a_network(parts, function, combine):
        return sent(reduce(parts, lambda part: sent(sent(function)(sent(part))), combine))

    monkeypatch.setattr(reader, "_reduced", over_a_network)
    with dask.config.set(scheduler="sync"):
        fit = gc.glmer(BETWEEN, split(counts), "poisson", engine=engine)
    assert_same(fit, gc.glmer(BETWEEN, counts, "poisson", engine=engine))


@pytest.mark.parametrize("rows_in_cell", [1, 1000])
def test_a_large_fit_starts_from_a_sample(counts, rows_in_cell, monkeypatch):
    formula = "y ~ x + offset(z / 9) + (1 | g)"
    whole = gc.glmer(formula, counts, "poisson")
    take, with_cells = on_sample.Sample.of, []
    monkeypatch.setattr(on_sample, "SAMPLE_ROWS", 100)
    monkeypatch.setattr(on_sample, "_ROWS_IN_CELL", rows_in_cell)
    monkeypatch.setattr(on_sample.Sample, "of", lambda *given: with_cells.append(given[-1]) or take(*given))
    with dask.config.set(scheduler="sync"):
        fit = gc.glmer(formula, split(counts), "poisson")
    assert with_cells[0] == (rows_in_cell == 1)
    assert_same(fit, whole)


def test_the_fit_survives_a_lost_worker(client, counts, monkeypatch):
    reduce, calls = reader._reduced, []

    def with_a_loss(parts, function, combine):
        calls.append(None)
        midway = len(calls) >= 8

        def dying(frame):
            if midway and distributed.get_worker().name == "doomed":
                os._exit(1)
            return function(frame)

        return reduce(parts, dying, combine)

    monkeypatch.setattr(reader, "_reduced", with_a_loss)
    monkeypatch.setattr(reader, "MOST_IN_MEMORY", 0)
    # A third worker, with no nanny to start it again.
    options = "--name doomed --no-nanny --no-dashboard --nthreads 1 --host 127.0.0.1"
    command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address, *options.split()]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as doomed:
        try:
            client.wait_for_workers(3, timeout=60)
            with dask.config.set(scheduler=client):
                fit = gc.glmer(BETWEEN, split(counts, range(0, 601, 50)), "poisson")
            assert doomed.poll() == 1
        finally:
            doomed.kill()
    assert_same(fit, gc.glmer(BETWEEN, counts, "poisson"))


@pytest.mark.parametrize(
    ("family", "link", "random"),
    [
        *((*pair, "+ (1 + x | g)") for pair in FAMILIES),
        *(("poisson", "log", f"+ {random}") for random in RANDOM_PARTS[2::2]),
        ("poisson", "log", "+ (0 + x | g)"),
        ("poisson", "log", "+ C(wide) + (1 | a:g, cov=diagonal, serial=ar1)"),
        ("poisson", "log", ""),
    ],
)
def test_every_family_and_layout(family, link, random):
    data = simulate(family, link, seed=1).assign(wide=lambda d: d.index % 35)
    formula = f"y ~ a * x + offset(z / 50) {random}"
    with dask.config.set(scheduler="sync"):
        assert_same(*(gc.glmer(formula, own, family, link=link, weights="w") for own in (split(data), data)))


def test_labels_as_the_response_and_parquet(tmp_path):
    data = simulate().assign(y=lambda d: np.where(d["y"] > 0.5, "yes", "no")).sort_values("y", ignore_index=True)
    split(data.astype({"a": "category"}), (0, 50, 200, None)).to_parquet(tmp_path)
    assert_same(*(gc.glmer("y ~ x + a + (1 | g)", own, "binomial") for own in (dd.read_parquet(tmp_path), data)))


def test_predictions_are_lazy_and_inference_makes_passes(counts):
    fit, other = (gc.glmer(BETWEEN, own, "poisson") for own in (split(counts), counts))
    for own in (fit, other):
        lazy = own.predict(split(counts))
        assert isinstance(lazy, dd.Series)
        pd.testing.assert_series_equal(lazy.compute(), other.predict(counts), atol=1e-5)
    assert_allclose(fit.predict().compute(), other.predict(counts), atol=1e-5)
    assert_allclose(fit.predict(split(counts), se=True).compute(), other.predict(counts, se=True), atol=1e-5)
    assert_allclose(fit.confint(), other.confint(), atol=1e-4)
    smaller = (own.update(". ~ x + (1 | g)").confint(method="jackknife") for own in (fit, other))
    assert_allclose(*smaller, atol=1e-4)
    assert gc.anova(fit.update(". ~ . - macro"), fit)["df"].iloc[1] == 1
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(counts), other.predict(counts), atol=1e-5)


def test_what_needs_the_rows_says_so(counts):
    model = gc.GLMM("y ~ x + (1 | g)", split(counts), "poisson")
    fit = model.fit()
    calls = fit.residuals, fit.simulate, fit.bootstrap, fit.study, fit.icc, fit.overdispersion, fit.robust_se
    for call in (*calls, fit.exact_loglik, lambda: model.X, lambda: model.Z, lambda: model.y, lambda: model.fit("agq")):
        with pytest.raises(gc.ModelError, match="Dask"):
            call()
    assert model.compare().labels == ("laplace", "2pl", "fe", "pql")


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("poly(z, 2)", r"poly\(\) needs other rows"),
        ("bs(z, df=4)", r"bs\(\) needs other rows"),
        ("lag(z)", r"lag\(\) needs other rows"),
        ("I(z - z.mean())", "depends on other rows"),
        ("I(z > z.median())", "depends on other rows"),
    ],
)
def test_nothing_is_learnt_from_one_partition(counts, term, words):
    with pytest.raises(gc.ModelError, match=words):
        gc.GLMM(f"y ~ {term} + (1 | g)", split(counts), "poisson")
