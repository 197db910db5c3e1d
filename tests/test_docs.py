"""The code in the docs runs, and their links lead somewhere, and their tables are whole."""

import inspect
import logging
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import matrl_fn
from benchmarks import common
from matrl_fn.tune._cli import main
from matrl_schedules import functions
from matrl_schedules.backends import native
from matrl_schedules.storage import format
from tests import truth

PAGES = [truth.ROOT / "README.md", *sorted((truth.ROOT / "docs").glob("*.md"))]
COMMAND = "python -m matrl_fn.tune "


every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(text):
    return re.sub(r"```.*?```", "", text, flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def dead_links(page):
    for link in re.findall(r"\]\(([^):]+)\)", prose(page.read_text("utf-8"))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


def broken_tables(text):
    """Those with no rows, a missing rule or a ragged row, and marks that no table follows."""
    yield from re.findall(r"^<!-- table: .* -->\n(?!\|)", text, re.MULTILINE)
    for table in re.findall(r"(?:^\|.*\n?)+", prose(text), re.MULTILINE):
        header, *rest = table.splitlines()
        is_even = all(line.count("|") == header.count("|") and line[-1] == "|" for line in rest)
        if len(rest) < 2 or not re.fullmatch(r"(\|-+)+\|", rest[0]) or not is_even:
            yield header


@every_page
def test_links_and_tables(page):
    assert not list(dead_links(page)) and not list(broken_tables(page.read_text("utf-8")))


def test_faults_in_a_page_would_be_noticed(tmp_path):
    head = "| a | b |\n|---|---|\n"
    for text in (head, head + "| 1 |\n", "| a |\n| 1 |\n| 2 |\n", "<!-- table: speed -->\n\nText"):
        assert list(broken_tables(text))
    assert not list(broken_tables(head + "| 1 | 2 |\n"))
    (tmp_path / "a.md").write_text("# `A` b\n[x](#a-b) [y](a.md#c) [z](b.md)")
    assert list(dead_links(tmp_path / "a.md")) == ["a.md#c", "b.md"]


def test_a_benchmark_replaces_its_own_table_alone(tmp_path, monkeypatch):
    page, old = tmp_path / "a.md", "| a |\n|---|\n| 1 |\n"
    page.write_text(f"{old}\n<!-- table: speed -->\n{old}\n*Measured on another.*\n\n{old}")
    monkeypatch.setattr(common, "PAGES", [page])
    monkeypatch.setattr(common, "DEVICE", torch.device("cpu"))
    with common.table("speed", "b") as row:
        row(2)
    new = f"| b |\n|---|\n| 2 |\n\n{common.caption()}\n"
    assert page.read_text() == f"{old}\n<!-- table: speed -->\n{new}\n{old}"


def test_the_logging_example_prints_what_it_shows():
    text = (truth.ROOT / "docs/troubleshooting.md").read_text("utf-8")
    code = re.search(r"## Logging.*?```python\n(.*?)```", text, re.DOTALL)[1]
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert code.rpartition("# ")[2] in printed


def test_the_readme_shows_what_explain_prints(capsys):
    if not native.is_on():
        pytest.skip("it shows the native kernels")
    code = re.search(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL)[1]
    exec(code, {})
    printed = capsys.readouterr().out
    shown = re.findall(r"^# (  [^,\n]*)", code, re.MULTILINE)
    assert len(shown) == 2 and all(line in printed for line in shown)


def test_the_api_page_lists_each_functions_own_arguments():
    text = (truth.ROOT / "docs/api.md").read_text("utf-8")
    listed = dict(re.findall(r"^\| `(\w+)\((.*?)\)` \|", text, re.MULTILINE))
    assert listed.keys() == {*functions.NAMES, "apply", "frechet_distance"}
    for name, arguments in listed.items():
        taken = inspect.signature(getattr(matrl_fn, name)).parameters
        assert re.findall(r"[A-Za-z]\w*", arguments) == list(taken), name


def test_the_messages_that_troubleshooting_quotes_are_in_the_source():
    text = (truth.ROOT / "docs/troubleshooting.md").read_text("utf-8")
    cells = re.findall(r"^\| (`.*?) \|", text, re.MULTILINE)
    quoted = {words for cell in cells for words in re.findall("`(.*?)`", cell)} - {"kernels torch"}
    files = (
        path for name in ("matrl_fn", "schedules") for path in (truth.ROOT / name).rglob("*.py")
    )
    source = "".join(path.read_text("utf-8") for path in files)
    assert len(quoted) > 8 and not {words for words in quoted if words not in source}


@every_page
def test_its_code_runs(page, tmp_path, monkeypatch):
    text, names = page.read_text("utf-8"), {"__name__": __name__}
    monkeypatch.chdir(tmp_path)
    np.save("cov.npy", truth.sample("sqrt").numpy())
    np.save("images.npy", np.random.default_rng(0).random((50, 3, 2, 2)))
    save_file({"blocks.0": torch.randn(8, 4)}, "model.safetensors")
    Path("train.py").write_text("import torch, matrl_fn\nmatrl_fn.inv_sqrt(torch.eye(8))\n")
    monkeypatch.setattr(logging.getLogger("matrl_fn"), "level", logging.NOTSET)
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "json":
            assert format.load_entry(code.encode()).schedules
        for line in code.splitlines() if language == "sh" else []:
            if line.startswith(COMMAND):
                assert main(shlex.split(line.removeprefix(COMMAND), comments=True)) == 0
