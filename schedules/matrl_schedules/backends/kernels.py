"""Products and inverses on (batch, rows, columns) tensors. None synchronises with the host."""

from dataclasses import dataclass

import torch
from torch import Tensor

from matrl_schedules.backends.hermitian import plus_adjoint
from matrl_schedules.torch_internals import is_plain, onednn_product, onednn_works

# Below this much work a call into oneDNN costs more than it saves.
_ONEDNN_MIN_WORK = 1 << 23
# From this size oneDNN's product is usually the faster.
ONEDNN_FROM = 384
# Computing one triangle pays once there are three block rows of this height.
_USUAL_BLOCK = 256
# A triangle up to this size is inverted by LAPACK, and a larger one by products.
_TRIANGULAR_LEAF = 256
EXECUTORS = ("auto", "native", "torch")


def by_rows(hermitian: Tensor) -> Tensor:
    """The same matrix, laid out as batched products like their right factor: 10 to 30% faster."""
    return hermitian if hermitian.is_complex() or hermitian.shape[0] == 1 else hermitian.mT


@dataclass(frozen=True)
class Kernels:
    """How products are carried out.

    `block` is the height of the block rows in which a triangle is computed; 0 computes the whole.
    `onednn` sends float32 CPU products to oneDNN, which on AMD processors outruns MKL.
    `executor` says whether a schedule runs on the native kernels instead, where they are at hand.
    It is "auto" until the two have been timed against each other.
    """

    block: int = 0
    onednn: bool = False
    executor: str = "auto"

    @staticmethod
    def usual(n: int) -> "Kernels":
        """A sound choice where nothing was timed."""
        return Kernels(_USUAL_BLOCK if n >= 3 * _USUAL_BLOCK else 0, onednn=n >= ONEDNN_FROM)

    def is_blocked(self, n: int) -> bool:
        return 0 < self.block < n

    def _uses_onednn(self, left: Tensor, right: Tensor) -> bool:
        return (
            self.onednn
            and left.dtype == torch.float32
            and left.is_cpu
            and left.shape[-2] * left.shape[-1] * right.shape[-1] >= _ONEDNN_MIN_WORK
            and bool(torch.backends.mkldnn.enabled)
            and is_plain(left)
            and onednn_works()
        )

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        if self._uses_onednn(left, right):
            if left.shape[0] == 1:
                return onednn_product(left[0], right[0])[None]
            return torch.stack([onednn_product(*pair) for pair in zip(left, right, strict=True)])
        return torch.mm(left[0], right[0])[None] if left.shape[0] == 1 else torch.bmm(left, right)

    def rows_times(self, rows: Tensor, hermitian: Tensor) -> Tensor:
        """A few rows times a Hermitian matrix, which is read once and in order."""
        if self._uses_onednn(rows, hermitian):
            return self.product(hermitian, rows.mT).mT
        return self.product(rows, by_rows(hermitian))

    def accumulate(
        self, out: Tensor, left: Tensor, right: Tensor, alpha: float, beta: float
    ) -> Tensor:
        """out = alpha left right + beta out. With beta = 0, `out` may hold anything."""
        if left.dtype == out.dtype and not self._uses_onednn(left, right):
            if out.shape[0] == 1:
                out[0].addmm_(left[0], right[0], beta=beta, alpha=alpha)
                return out
            return out.baddbmm_(left, right, beta=beta, alpha=alpha)
        product = self.product(left, right)
        if beta == 0:
            return torch.mul(product.to(out.dtype), alpha, out=out)
        return (out if beta == 1 else out.mul_(beta)).add_(product, alpha=alpha)

    def accumulate_hermitian(
        self, out: Tensor, left: Tensor, right: Tensor, alpha: float, beta: float
    ) -> Tensor:
        """out = alpha left right^H + beta out, for a result known to be Hermitian."""
        n = out.shape[-1]
        if not self.is_blocked(n):
            return self.accumulate(out, left, right.mH, alpha, beta)
        if self._uses_onednn(left, right.mT):
            same = left is right
            left = left.contiguous()
            right = left if same else right.contiguous()
        for start in range(0, n, self.block):
            stop = min(n, start + self.block)
            self._strip(out, left[:, :stop], right[:, start:stop], alpha, beta)
        return out

    def _strip(self, out: Tensor, left: Tensor, right: Tensor, alpha: float, beta: float) -> None:
        """One block column down to the diagonal, and its mirror image."""
        stop = left.shape[-2]
        start = stop - right.shape[-2]
        strip = self.accumulate(out[:, :stop, start:stop], left, right.mH, alpha, beta)
        out[:, start:stop, :start] = strip[:, :start].mH
        corner = strip[:, start:]
        torch.mul(plus_adjoint(corner), 0.5, out=corner)

    def hermitian_product(self, left: Tensor, right: Tensor) -> Tensor:
        """left right^H, for a result known to be Hermitian."""
        batch, n, _ = left.shape
        return self.accumulate_hermitian(left.new_empty(batch, n, n), left, right, 1.0, 0.0)

    def spd_inverse(self, A: Tensor, out: Tensor | None = None) -> Tensor:
        """NaN for a member that is not positive definite. `out` may be A.

        Goes through the Cholesky factor: a recursion on Schur complements is as fast, but was
        70 times less accurate on a low-rank matrix with a floor.
        """
        n = A.shape[-1]
        if out is None:
            out = torch.empty_like(A, memory_format=torch.contiguous_format)
        root = self._invert_upper(cholesky_or_nan(A).mH.resolve_conj())
        if not self.is_blocked(n):
            return self.accumulate(out, root, root.mH, 1.0, 0.0)
        for start in range(0, n, self.block):
            stop = min(n, start + self.block)
            nonzero = root[:, :stop, start:].contiguous()
            self._strip(out, nonzero, nonzero[:, start:], 1.0, 0.0)
        return out

    def _invert_upper(self, R: Tensor) -> Tensor:
        """In place, by recursive 2x2 blocks."""
        n = R.shape[-1]
        if n <= _TRIANGULAR_LEAF:
            eye = torch.eye(n, dtype=R.dtype, device=R.device)
            return R.copy_(torch.linalg.solve_triangular(R, eye, upper=True))
        half = (n + 31) // 32 * 16  # rounded up to a multiple of 16, which keeps vectors aligned
        first, second = (
            self._invert_upper(R[:, :half, :half]),
            self._invert_upper(R[:, half:, half:]),
        )
        corner = R[:, :half, half:]
        corner.copy_(self.product(first, corner))
        torch.neg(self.product(corner, second), out=corner)
        return R


def cholesky_or_nan(A: Tensor) -> Tensor:
    """The lower factor of a Hermitian matrix, with a NaN diagonal where there is none."""
    # The adjoint is the same matrix in LAPACK's layout, which saves a transposing copy.
    factor, failed = torch.linalg.cholesky_ex(A.mH)
    factor.diagonal(0, -2, -1).masked_fill_(failed[:, None] != 0, torch.nan)
    return factor
