"""Saving over a file keeps all that writing into it would, and never leaves a worse file in its place."""

import importlib.metadata
import os
import stat
from dataclasses import replace

import numpy as np  # noqa: F401  (the formulas name it)
import pytest
from fuzzers import Archive
from simulated import simulate

import glmmcov as gc

DATA = simulate("poisson", "log", n=120)
on_posix = pytest.mark.skipif(os.name != "posix", reason="It needs POSIX permissions and links.")


@pytest.fixture(scope="module")
def fit():
    return gc.glmer("y ~ x + (1 | g)", DATA, "poisson")


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "fit"
    path.write_text("old")
    return path


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def assert_untouched(old):
    assert [(path.name, path.read_text()) for path in old.parent.iterdir()] == [(old.name, "old")]


@on_posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_permissions_are_kept_even_while_writing(mode, fit, old, usual_umask, monkeypatch):
    old.chmod(mode)
    os.utime(old, (0, 0))
    seen = []
    monkeypatch.setattr("os.fsync", lambda descriptor: seen.append(stat.S_IMODE(os.fstat(descriptor).st_mode)))
    fit.save(old)
    assert seen == [mode_of(old)] == [mode]
    assert old.stat().st_mtime > 0


@on_posix
def test_a_new_file_follows_the_umask(fit, tmp_path, usual_umask):
    fit.save(tmp_path / "new")
    assert mode_of(tmp_path / "new") == 0o644


@on_posix
def test_the_group_is_kept_or_else_loses_its_access(fit, old, monkeypatch):
    groups = [12345] if os.geteuid() == 0 else [group for group in os.getgroups() if group != old.stat().st_gid]
    if not groups:
        pytest.skip("This user has no second group.")
    os.chown(old, -1, groups[0])
    old.chmod(0o640)
    fit.save(old)
    assert (old.stat().st_gid, mode_of(old)) == (groups[0], 0o640)

    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr("os.chown", refuse)
    fit.save(old)
    assert mode_of(old) == 0o600


@on_posix
@pytest.mark.parametrize("target", ["fit", "not yet there"])
def test_a_link_is_followed(target, fit, old):
    link = old.with_name("latest")
    link.symlink_to(target)
    fit.save(link)
    assert link.is_symlink()
    assert gc.load(old.with_name(target)).loglik == fit.loglik


@on_posix
def test_what_is_no_regular_file_is_not_replaced(fit, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    for name in ("pipe", "loop"):
        with pytest.raises(OSError, match="no regular file"):
            fit.save(tmp_path / name)
    assert (tmp_path / "pipe").is_fifo()


def test_a_read_only_file_is_not_replaced(fit, old, monkeypatch):
    old.chmod(0o444)
    if os.access(old, os.W_OK):  # the superuser may write anything
        monkeypatch.setattr("os.access", lambda path, mode: False)
    with pytest.raises(PermissionError, match="read-only"):
        fit.save(old)
    assert_untouched(old)


def test_no_installed_metadata_is_needed(fit, old, monkeypatch):
    def not_found(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata.Distribution, "from_name", not_found)
    fit.save(old)
    assert Archive(old).contents["written_by"] == gc.__version__


def test_a_failed_save_leaves_the_old_file(fit, old, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.save(old)
    assert_untouched(old)


@pytest.mark.parametrize("term", ["x.pow(2)", "x.apply(np.tanh)", "I((lambda v: v**2)(x))", "np.sinc(x).real"])
def test_a_formula_that_load_would_refuse_is_refused_at_once(term, old):
    odd = gc.glmer(f"y ~ {term}", DATA, "poisson")
    with pytest.raises(gc.ModelError, match=r"not saved.*may not run"):
        odd.save(old)
    assert_untouched(old)


def test_estimates_that_load_would_refuse_are_refused_at_once(old):
    class Misshapen(gc.engines.Engine):
        name = "misshapen"

        def fit(self, design):
            estimates = gc.engines.Laplace().fit(design)
            return replace(estimates, terms=(replace(estimates.terms[0], rank=2),))

    odd = gc.glmer("y ~ x + (1 | g)", DATA, "poisson", engine=Misshapen())
    with pytest.raises(gc.ModelError, match=r"not saved.*impossible rank"):
        odd.save(old)
    assert_untouched(old)
