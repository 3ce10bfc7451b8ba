"""Every page runs as a reader would run it: from the top, in an empty folder."""

import copy
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path
from types import ModuleType

import matplotlib.pyplot as plt
import pytest

from socpkit._cli import main
from socpkit._core import registry as _registry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture
def namespace(tmp_path, monkeypatch):
    reader = ModuleType("reader")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    monkeypatch.setitem(sys.modules, "reader", reader)  # dataclasses look their module up
    monkeypatch.setattr(_registry, "_registered", copy.deepcopy(_registry._registered))
    plt.switch_backend("agg")
    yield vars(reader)
    plt.close("all")
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


def run(page, namespace):
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        language, code = block[1], textwrap.dedent(block[2])
        if language == "python" and '__name__ == "__main__"' in code:  # it starts processes, so it must be a script
            Path("script.py").write_text(code, encoding="utf-8")
            subprocess.run([sys.executable, "script.py"], check=True, timeout=120)
        elif language == "python":
            if named := re.match(r"# (\w+\.py)\n", code):
                Path(named[1]).write_text(code, encoding="utf-8")
                sys.modules.pop(Path(named[1]).stem, None)
            above = "\n" * text.count("\n", 0, block.start(2))  # so that a traceback shows the page's own lines
            exec(compile(above + code, page, "exec"), namespace)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("socpkit "):
                    run_command(line)


def run_command(line):
    try:
        status = main(shlex.split(line, comments=True)[1:])
    except SystemExit as stop:  # as after --help
        status = stop.code
    assert status == 0, line


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if not re.match(r"[a-z]+:", link):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(link)
    return broken


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_the_code_runs(page, namespace):
    run(page, namespace)


@each_page
def test_the_links_resolve(page):
    assert broken_links(page) == []


@pytest.mark.parametrize("block", ["python\nassert one == 2", "sh\nsocpkit solve nothing"])
def test_a_page_that_fails_is_caught(block, namespace):
    Path("page.md").write_text(f"```python\none = 1\n```\n\n```{block}\n```\n")
    with pytest.raises(AssertionError):
        run(Path("page.md"), namespace)


def test_a_broken_link_is_caught(tmp_path):
    (tmp_path / "page.md").write_text("# A `title`\n[a](#a-title) [b](page.md#other) [c](gone.md) [d](page.md)")
    assert broken_links(tmp_path / "page.md") == ["page.md#other", "gone.md"]
