"""The code in the docs runs, and their links lead somewhere."""

import re
import shlex

import numpy as np
import pytest

from matrl_fn.tune._cli import main
from matrl_schedules import steps
from matrl_schedules.storage import format
from tests import truth

PAGES = [truth.ROOT / "README.md", *sorted((truth.ROOT / "docs").glob("*.md"))]
COMMAND = "python -m matrl_fn.tune "


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    text, names = page.read_text(), {"__name__": __name__}
    for link in re.findall(r"\]\(([^)#:]+)[#)]", text):
        assert (page.parent / link).exists()

    monkeypatch.chdir(tmp_path)
    np.save("cov.npy", truth.sample("sqrt").numpy())
    np.save("images.npy", np.random.default_rng(0).random((50, 3, 2, 2)))
    known = dict(steps.STEPS)
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "json":
            assert format.load_entry(code.encode()).route
        for line in code.splitlines() if language == "sh" else []:
            if line.startswith(COMMAND):
                assert main(shlex.split(line.removeprefix(COMMAND), comments=True)) == 0
    for name in steps.STEPS.keys() - known.keys():
        del steps.STEPS[name]
