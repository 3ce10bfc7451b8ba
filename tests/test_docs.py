"""Every page runs as a reader would run it: from the top, in an empty folder."""

import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from socpkit._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
CODE_BLOCK = re.compile(r"^ *```(\S*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def run_page(page, namespace):
    """Run the page's `python` blocks, and the `socpkit` commands in its `sh` blocks. A `py` block is an excerpt."""
    text = page.read_text(encoding="utf-8")
    for block in CODE_BLOCK.finditer(text):
        language = block[1]
        code = textwrap.dedent(block[2])
        if language == "python" and '__name__ == "__main__"' in code:  # it starts processes, so it must be a script
            Path("script.py").write_text(code, encoding="utf-8")
            subprocess.run([sys.executable, "script.py"], check=True, timeout=120)
        elif language == "python":
            save_if_named(code)
            above = "\n" * text.count("\n", 0, block.start(2))  # so that a traceback shows the page's own lines
            exec(compile(above + code, page, "exec"), namespace)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("socpkit "):
                    run_command(line)


def save_if_named(code):
    """Save a block that starts with a comment such as `# model.py` under that name, for later commands to use."""
    named = re.match(r"# (\w+\.py)\n", code)
    if named:
        file = Path(named[1])
        file.write_text(code, encoding="utf-8")
        sys.modules.pop(file.stem, None)


def run_command(line):
    try:
        status = main(shlex.split(line, comments=True)[1:])
    except SystemExit as stop:  # as after --help
        status = stop.code
    assert status == 0, line


def prose(page):
    return CODE_BLOCK.sub("", page.read_text(encoding="utf-8"))


def broken_links(page):
    """Return the relative links that lead nowhere when the page is read as plain Markdown."""
    text = re.sub(r"`[^`\n]*`|\$\$.*?\$\$", "", prose(page), flags=re.DOTALL)
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)\)", text):
        if re.match(r"[a-z]+:", link):
            continue
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_the_code_runs(page, reader):
    run_page(page, reader)


@each_page
def test_the_links_resolve(page):
    assert broken_links(page) == []


@pytest.mark.parametrize("block", ["python\nassert one == 2", "sh\nsocpkit solve nothing"])
def test_a_page_that_fails_is_caught(block, reader):
    Path("page.md").write_text(f"```{{toctree}}\nother\n```\n\n```python\none = 1\n```\n\n```{block}\n```\n")
    with pytest.raises(AssertionError):
        run_page(Path("page.md"), reader)


def test_a_broken_link_is_caught(tmp_path):
    (tmp_path / "page.md").write_text("# A `title`\n[a](#a-title) [b](page.md#other) [c](gone.md) [d](page.md)")
    assert broken_links(tmp_path / "page.md") == ["page.md#other", "gone.md"]
