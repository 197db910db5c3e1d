import io

import pytest
import torch

import matrl_fn
from tests import truth

pytestmark = pytest.mark.skipif(torch.__version__ < "2.7", reason="it cannot tell an export")

CALLS = {
    "apply": lambda A, t: matrl_fn.apply(A, lambda w: (t[..., None] * w).tanh()),
    "damping": lambda A, t: matrl_fn.apply(A, torch.exp, damping=t),
    "exponent": lambda A, t: matrl_fn.power(A, t),
    "lift": lambda A, t: matrl_fn.power(A - 0.5 * torch.eye(12), t, lift=True, damping=0.1),
    "rtol": lambda A, t: t[..., None, None] * matrl_fn.inv(A, rtol=t / 10),
}


class Calling(torch.nn.Module):
    def __init__(self, name):
        super().__init__()
        self.name = name

    def forward(self, A, t):
        return CALLS[self.name](A, t)


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("name", CALLS)
def test_a_saved_program_is_right_and_refuses_only_the_matrixs_gradient(name, dtype, strict):
    first, A = (truth.with_spectrum(truth.spread(12, 10, (3,)), dtype) for _ in range(2))
    t, file = torch.tensor([0.5, 1.5, 2.0]), io.BytesIO()
    torch.export.save(torch.export.export(Calling(name), (first, t + 1), strict=strict), file)
    file.seek(0)
    program, t = torch.export.load(file).module(), t.requires_grad_()
    results = [fn(A, t) for fn in (program, CALLS[name])]
    torch.testing.assert_close(*results)
    G = torch.randn_like(A)
    torch.testing.assert_close(*(torch.autograd.grad(X, t, G) for X in results))
    with pytest.raises(NotImplementedError, match="no gradient for the matrix"):
        program(A.requires_grad_(), t).backward(G)
