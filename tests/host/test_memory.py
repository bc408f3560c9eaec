"""The guard sees each system's limit, and the host's memory stays the host's."""

import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from glmmcov import _memory

GB = 10**9
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it is about Linux's limits or allocator")


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """A machine of 64 GB. Returns a function that gives it control groups."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GB))
    monkeypatch.setattr(_memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "_CGROUP_ROOT", tmp_path)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize("platform", ["win32", "darwin"])
def test_a_system_with_no_control_groups_has_the_machines_memory(machine, platform, monkeypatch):
    monkeypatch.setattr(_memory, "sys", SimpleNamespace(platform=platform))
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)
    assert _memory.available_bytes() == 64 * GB


@pytest.mark.parametrize(
    ("files", "limit"),
    [
        ({"own": "0::/slurm/job", "slurm/job/memory.max": GB}, GB),
        ({"own": "0::/slurm/job/step", "slurm/job/step/memory.max": "max", "slurm/job/memory.max": GB}, GB),
        ({"own": "0::/a/b", "a/b/memory.max": 3 * GB, "a/memory.max": 2 * GB, "other/memory.max": GB}, 2 * GB),
        ({"own": "0::/outside/the/container", "memory.max": GB}, GB),
        ({"own": "5:cpu:/other\n4:memory,hugetlb:/job\n0::/", "memory/job/memory.limit_in_bytes": GB}, GB),
        ({"own": "4:memory:/", "memory/memory.limit_in_bytes": 2**63 - 4096}, 64 * GB),
        ({"own": "nonsense", "memory.max": GB}, GB),
    ],
)
def test_the_tightest_control_group_binds(machine, files, limit, monkeypatch):
    monkeypatch.setattr(_memory, "_left_to_process", list)
    machine(files)
    assert _memory.available_bytes() == limit


@on_linux
@pytest.mark.parametrize("name", ["RLIMIT_AS", "RLIMIT_DATA"])
@pytest.mark.parametrize(("allowed", "left"), [(5 * GB, 3 * GB), (GB, 0)])
def test_a_limit_on_the_process_leaves_what_is_not_in_use(machine, name, allowed, left, monkeypatch):
    import resource

    limits = {getattr(resource, name): allowed}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(vms=2 * GB, data=2 * GB))
    assert _memory.available_bytes() == left


@on_linux
def test_after_the_import_the_host_gets_back_what_it_frees():
    code = """
import glmmcov, numpy as np, psutil
before = psutil.Process().memory_info().rss
arrays = [np.ones(1_250_000) for _ in range(31)]
del arrays[:-1]
print(psutil.Process().memory_info().rss - before)
"""
    assert int(subprocess.check_output([sys.executable, "-c", code])) < 100_000_000  # of 310 MB
