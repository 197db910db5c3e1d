"""New processes with nothing patched: the tuner's own clock, prices and choices."""

import json
import subprocess
import sys

from matrl_schedules.storage.prices import StoredPrices
from matrl_schedules.storage.store import read_entry

PROGRAM = """
import json, torch, matrl_fn
torch.manual_seed(1)
X = torch.randn(8, 80, 160, dtype=torch.float64)
A = X @ X.mT / 160 + 1e-3 * torch.eye(80)
w, V = torch.linalg.eigh(A)
exact = (V * w.rsqrt()[:, None]) @ V.mT
norm = torch.linalg.matrix_norm
errors = [float((norm(matrl_fn.inv_sqrt(A.float()) - exact) / norm(exact)).max()) for _ in range(2)]
print(json.dumps([max(errors), matrl_fn.stats()]))
"""


def python(*arguments):
    return json.loads(subprocess.check_output([sys.executable, *arguments], text=True))


def test_a_default_first_call(cache):
    error, counts = python("-c", PROGRAM)
    assert error <= 1e-5
    assert (counts["misses"], counts["tuned"], counts["hits"], counts["fallbacks"]) == (1, 1, 1, 0)
    (entry,) = map(read_entry, cache.glob("*.json"))
    assert (entry.key.function, entry.shape) == ("inv_sqrt", (8, 80, 80))
    assert counts["direct" if entry.direct else "scheduled"] == 2 and entry.direct_seconds > 0
    assert StoredPrices(cache).files()


def test_the_command_and_then_a_program_that_never_searches(cache, monkeypatch):
    options = "--fn inv_sqrt --distribution covariance --size 80 --batch 8 --json"
    (row,) = python("-m", "matrl_fn.tune", *options.split())
    (entry,) = map(read_entry, cache.glob("*.json"))
    assert row["error"] <= 1e-5 and row["route"] == ("direct" if entry.direct else "schedule")
    monkeypatch.setenv("MATRL_FN_MODE", "lookup")
    error, counts = python("-c", PROGRAM)
    assert error <= 1e-5 and (counts["hits"], counts["misses"]) == (2, 0)
