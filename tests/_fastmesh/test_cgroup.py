"""Limits of control groups, read from files laid out as the kernel lays them out."""

import os
from pathlib import Path

import pytest

import fastmesh as fm
from _fastmesh import cgroup
from fastmesh.parallel.threads import thread_count
from fdfd.solver import mkl

MIB = 2**20
V2 = "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n"
V1 = (
    "33 32 0:30 {0} /my\\040groups/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
    "36 32 0:33 {0} /my\\040groups/mem rw - cgroup cgroup rw,memory\n"
)
V1_GROUPS = "4:memory:/slurm/job\n3:cpuset:/\n2:cpu,cpuacct:/slurm/job\n0::/\n"


def v1_limits(below):
    return {
        f"/my groups/mem{below}/memory.limit_in_bytes": 300 * MIB,
        f"/my groups/mem{below}/memory.stat": f"rss 1\ntotal_rss {199 * MIB}\ntotal_shmem {MIB}",
        f"/my groups/cpu{below}/cpu.cfs_quota_us": 250000,
        f"/my groups/cpu{below}/cpu.cfs_period_us": 100000,
    }


LAYOUTS = {
    "v2, the limit on a parent": {
        "/proc/self/mountinfo": V2,
        "/proc/self/cgroup": "0::/job/step\n",
        "/sys/fs/cgroup/job/step/memory.max": "max",
        "/sys/fs/cgroup/job/step/cpu.max": "max 100000",
        "/sys/fs/cgroup/job/memory.max": 300 * MIB,
        "/sys/fs/cgroup/job/memory.stat": f"anon {150 * MIB}\nfile {90 * MIB}\nshmem {50 * MIB}",
        "/sys/fs/cgroup/job/cpu.max": "300000 100000",
        "/sys/fs/cgroup/other/memory.max": 1,
    },
    "v2, in a container": {
        "/sys/fs/cgroup/memory.max": 100 * MIB,
        "/sys/fs/cgroup/cpu.max": "150000 50000",
    },
    "v1, nested": {
        "/proc/self/mountinfo": V1.format("/"),
        "/proc/self/cgroup": V1_GROUPS,
        "/my groups/cpu/slurm/job/cpu.cfs_quota_us": -1,
        "/my groups/cpu/slurm/job/cpu.cfs_period_us": 100000,
        **v1_limits("/slurm"),
    },
    "v1, only its own branch mounted": {
        "/proc/self/mountinfo": V1.format("/slurm/job"),
        "/proc/self/cgroup": V1_GROUPS,
        **v1_limits(""),
    },
}


@pytest.fixture
def pretend(monkeypatch):
    def pretend(files):
        def read_text(path):
            if str(path) not in files:
                raise FileNotFoundError(path)
            return f"{files[str(path)]}\n"

        monkeypatch.setattr(Path, "read_text", read_text)
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
        for name in ("FASTMESH", "OMP", "NUMBA"):
            monkeypatch.delenv(f"{name}_NUM_THREADS", raising=False)
        forget()

    def forget():
        cgroup._quota.cache_clear()

    yield pretend
    forget()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_limits_are_found(layout, pretend):
    pretend(LAYOUTS[layout])
    assert (cgroup.free_memory(), thread_count()) == (100 * MIB, 3)
    with pytest.raises(MemoryError, match="only 100 MiB"):
        fm.clements(5000)


def test_no_limits(pretend):
    pretend({})
    assert thread_count() == 64


def test_pardiso_keeps_to_the_quota(pretend):
    pytest.importorskip("pypardiso")
    pretend({"/sys/fs/cgroup/cpu.max": "50000 100000"})
    assert mkl.thread_count() == 1
