"""However the command ends, and whatever its streams are, the solution is not lost."""

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import socpkit
from socpkit._cli import main

SOLVE = "solve wang_liu_2 --steps 4 --paths 16"
SIGNALLED = """
import signal, socpkit

class Signalled(socpkit.Solver):
    def run(self, task):
        for iteration in range(5):
            task.report(task.initial, [0.0], residual=1.0, converged=iteration == 4)
            if iteration == 1:
                signal.raise_signal({number})
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and streams")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("signalled", None)


@posix
@pytest.mark.parametrize(
    ("name", "ignored"), [("SIGTERM", False), ("SIGHUP", False), ("SIGXCPU", False), ("SIGHUP", True)]
)
def test_a_signal_saves_the_last_iterate_unless_it_is_ignored(name, ignored):
    number, handler = int(getattr(signal, name)), signal.SIG_IGN if ignored else signal.SIG_DFL
    Path("signalled.py").write_text(SIGNALLED.format(number=number))
    before = signal.signal(number, handler)
    try:
        status = main(f"{SOLVE} --solver signalled.py --out a.npz".split())
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, before)
    assert (status, socpkit.load("a.npz").iterations) == ((0, 5) if ignored else (128 + number, 2))


class Full(io.StringIO):
    def write(self, text):
        raise OSError(28, "No space left on device")


@pytest.mark.parametrize("flag", ["", "--json"])
def test_a_report_that_cannot_be_written_is_an_error_after_the_files_are(flag, monkeypatch, capfd):
    monkeypatch.setattr(sys, "stdout", Full())
    assert main(f"{SOLVE} --out a.npz {flag}".split()) == 2
    assert socpkit.load("a.npz").converged
    assert "No space left" in capfd.readouterr().err


@posix
@pytest.mark.parametrize("closed", [False, True], ids=["a pipe with no reader", "closed"])
def test_streams_that_have_gone_change_neither_the_file_nor_the_status(closed):
    reader, writer = os.pipe()
    os.close(reader)
    line = f"{sys.executable} -m socpkit solve wang_liu_3 --steps 4 --solver-option max_iterations=1 --out a.npz"
    done = subprocess.run(line + " --json >&- 2>&-" * closed, shell=True, stdout=writer, stderr=writer, timeout=120)
    os.close(writer)
    assert (done.returncode, socpkit.load("a.npz").status) == (1, "max_iterations")


@posix
@pytest.mark.parametrize(
    "option",
    [
        "--out LONG.npz",
        "--out LONG/a.npz",
        "--plot LONG.png",
        "--initial LONG.npz",
        "--solver LONG.py",
        "--out loop.npz",
        "--plot a.pgf",
    ],
)
def test_a_file_that_the_system_refuses_gets_one_line_before_any_work(option, monkeypatch, capfd):
    monkeypatch.setenv("PATH", "")  # so that there is no TeX
    Path("loop.npz").symlink_to("loop.npz")
    assert main(f"{SOLVE} {option.replace('LONG', 'a' * 300)}".split()) == 2
    out, err = capfd.readouterr()
    assert (out, err.count("\n")) == ("", 1)
