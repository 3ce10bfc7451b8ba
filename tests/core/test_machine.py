"""What we assume of the process around us: its memory, its threads and its streams."""

import contextlib
import io
import os
import sys
import threading
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import socpkit
from socpkit._core import memory

pytestmark = pytest.mark.usefixtures("each_engine")

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads the limits that Linux has")


def refusal():
    with pytest.raises(socpkit.OptionError, match="memory") as caught:
        socpkit.solve("wang_liu_3", "gradient_projection", steps=1000, paths=10**9)
    return str(caught.value)


@pytest.fixture
def kernel_files(monkeypatch):
    """All that can be read under /proc and /sys."""
    files, read = {}, Path.read_text

    def read_text(path, *arguments, **options):
        if not str(path).startswith(("/proc", "/sys")):
            return read(path, *arguments, **options)
        if str(path) not in files:
            raise FileNotFoundError(path)
        return f"{files[str(path)]}\n"

    monkeypatch.setattr(Path, "read_text", read_text)
    memory._smallest_limit.cache_clear()
    yield files
    memory._smallest_limit.cache_clear()


@linux
@pytest.mark.parametrize(
    ("groups", "limited"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("0::/slurm/job/step", "slurm/job/step/memory.max"),
        ("0::/outside/the/container", "memory.max"),
        ("5:cpu:/other\n4:blkio,memory:/batch/a:b", "memory/batch/memory.limit_in_bytes"),
    ],
)
def test_the_least_limit_on_the_way_up_from_the_cgroup_counts(groups, limited, kernel_files):
    kernel_files |= {"/proc/self/cgroup": groups, "/sys/fs/cgroup/slurm/memory.max": "max"}
    kernel_files[f"/sys/fs/cgroup/{limited}"] = 2**29
    assert "there is 0.5 GiB" in refusal()


@linux
def test_a_limit_on_the_address_space_counts(kernel_files, monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (2**29, -1))
    assert "there is 0.5 GiB" in refusal()


@linux
def test_a_size_that_cannot_be_read_is_called_an_assumption(kernel_files, monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setitem(sys.modules, "psutil", None)
    monkeypatch.setitem(sys.modules, "resource", None)
    assert "is assumed" in refusal()


def test_solves_that_overlap_keep_one_thread_each_and_restore_the_callers_limit():
    def limits():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first_in, second_in, seen = threading.Event(), threading.Event(), []

    def wait(_):
        first_in.set()
        return second_in.wait(30)

    def outlast(_):
        second_in.set()
        first.join(30)
        seen.append(limits())
        return True

    with threadpool_limits(2, "blas"):
        before, options = limits(), {"steps": 4, "paths": 16}
        first = threading.Thread(target=lambda: socpkit.solve("wang_liu_3", callback=wait, **options))
        first.start()
        first_in.wait(30)
        socpkit.solve("wang_liu_3", callback=outlast, **options)
        assert (seen, limits()) == ([{1}], before)


def test_a_solve_in_another_thread_than_the_last_keeps_one_thread():
    seen = set()

    def note(_):
        seen.update(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(2, "blas"):
        socpkit.solve("wang_liu_3", steps=4, paths=16)
        other = threading.Thread(target=lambda: socpkit.solve("wang_liu_3", steps=4, paths=16, callback=note))
        other.start()
        other.join(30)
    assert seen == {1}


class Adapter:
    def write(self, text):
        return len(text)

    def flush(self):
        pass


def closed():
    with io.StringIO() as stream:
        return stream


@pytest.mark.parametrize(("stream", "progress"), [(Adapter(), None), (Adapter(), True), (closed(), None), (None, True)])
def test_any_standard_error_will_do(stream, progress):
    with contextlib.redirect_stderr(stream):
        assert socpkit.solve("wang_liu_2", steps=4, paths=16, progress=progress).converged
