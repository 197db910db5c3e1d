import json
import re
import subprocess
import sys

import torch

from matrl_fn.optim import Muon
from tests import truth

WITHOUT_PRIVATE_NAMES = """
import json, torch
hidden = {}
for name in ("_are_functorch_transforms_active", "_len_torch_dispatch_stack", "__file__"):
    hidden[name] = getattr(torch._C, name)
    delattr(torch._C, name)
del torch.jit.is_tracing
import matrl_fn
vars(torch._C).update(hidden)  # torch itself still needs them
A = torch.diag(torch.tensor([4.0, 9.0])).requires_grad_()
with matrl_fn.config(mode="direct"):
    X = matrl_fn.sqrt(A)
    X.trace().backward()
    plain = matrl_fn.sqrt(A.detach())
print(json.dumps([X.trace().item(), A.grad[0, 0].item(), plain[1, 1].item()]))
"""


def test_everything_works_without_torchs_private_names():
    out = subprocess.check_output([sys.executable, "-c", WITHOUT_PRIVATE_NAMES], text=True)
    assert json.loads(out) == [5.0, 0.25, 3.0]


def test_no_other_file_uses_one():
    folders = [truth.ROOT / name for name in ("matrl_fn", "tuner", "schedules")]
    private = re.compile(r"\btorch(\.\w+)*\._[A-Za-z]")
    users = [p.name for f in folders for p in f.rglob("*.py") if private.search(p.read_text())]
    assert users == ["torch_internals.py"]


def test_a_muon_step_is_the_same_without_foreach_operations(monkeypatch):
    def stepped():
        p = torch.nn.Parameter(torch.ones(6, 4))
        p.grad = torch.arange(24.0).view(6, 4).sin()
        Muon([p], lr=0.1).step()
        return p

    expected = stepped()
    for name in ("lerp_", "mul_", "sub_"):
        monkeypatch.delattr(torch, f"_foreach_{name}")
    assert torch.equal(stepped(), expected) and not torch.equal(expected, torch.ones(6, 4))
