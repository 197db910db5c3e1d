"""Products and inverses on (batch, rows, columns) tensors. None synchronises with the host."""

from dataclasses import dataclass

import torch
from torch import Tensor

from matrl_schedules.backends import native
from matrl_schedules.backends.cholesky import Factor, TiledFactor, from_inverse_factor
from matrl_schedules.backends.hermitian import plus_adjoint
from matrl_schedules.precision import has_reduced_matmul, times
from matrl_schedules.torch_internals import is_plain, onednn_product, onednn_works

# Below this much work a call into oneDNN costs more than it saves.
_ONEDNN_MIN_WORK = 1 << 23
# From this size oneDNN's product is usually the faster.
ONEDNN_FROM = 384
# Computing one triangle pays once there are three block rows of this height.
_USUAL_BLOCK = 256
# A triangle up to this size is inverted by LAPACK, and a larger one by products.
_TRIANGULAR_LEAF = 256
# Below this size LAPACK factors a matrix as fast as the tiled products do.
_TILED_FACTOR_FROM = 448
EXECUTORS = ("auto", "native", "torch")


def by_rows(hermitian: Tensor) -> Tensor:
    """The same matrix, in the layout that makes it a 10 to 30% faster right factor in a batch."""
    return hermitian if hermitian.is_complex() or hermitian.shape[0] == 1 else hermitian.mT


@dataclass(frozen=True)
class Kernels:
    """How products are carried out.

    `tiled` prefers the native tiled products, where they are at hand. Otherwise:
    `block` is the height of the block rows in which a triangle is computed; 0 computes the whole.
    `onednn` sends float32 CPU products to oneDNN, which on AMD processors outruns MKL.
    `executor` says whether a schedule runs on the native kernels instead, where they are at hand.
    It is "auto" until the two have been timed against each other.
    """

    block: int = 0
    onednn: bool = False
    executor: str = "auto"
    tiled: bool = True

    @staticmethod
    def usual(n: int) -> "Kernels":
        """A sound choice where nothing was timed."""
        return Kernels(_USUAL_BLOCK if n >= 3 * _USUAL_BLOCK else 0, onednn=n >= ONEDNN_FROM)

    def is_blocked(self, hermitian: Tensor) -> bool:
        """Never on an accelerator, where each block would cost several launches."""
        return 0 < self.block < hermitian.shape[-1] and hermitian.is_cpu

    def tiles(self, A: Tensor) -> bool:
        """Whether products with this factor are native."""
        return self.tiled and native.tiles_faster(A)

    def mirrors(self, hermitian: Tensor) -> bool:
        """Whether a Hermitian product like this one comes out exactly Hermitian."""
        return self.is_blocked(hermitian) or self.tiles(hermitian)

    def _tiles_all(self, out: Tensor, left: Tensor, right: Tensor) -> bool:
        fits = out.stride(-1) == 1 and out.dtype == left.dtype and native.serves(right)
        return fits and native.serves(left) and (self.tiles(left) or self.tiles(right))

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
        if self.tiles(right) or self.tiles(left):
            out = native.new_empty(left, (*left.shape[:2], right.shape[2]))
            return self.accumulate(out, left, right, 1.0, 0.0)
        return self._on_torch(left, right)

    def _on_torch(self, left: Tensor, right: Tensor) -> Tensor:
        if has_reduced_matmul(left):
            return times(left, right)
        if self._uses_onednn(left, right):
            if left.shape[0] == 1:
                return onednn_product(left[0], right[0])[None]
            return torch.stack([onednn_product(*pair) for pair in zip(left, right, strict=True)])
        is_single = left.shape[0] == 1 and left.is_cpu
        return torch.mm(left[0], right[0])[None] if is_single else torch.bmm(left, right)

    def added(self, beta: float, X: Tensor, alpha: float, left: Tensor, right: Tensor) -> Tensor:
        """beta X + alpha left right, as a new tensor."""
        if X.is_cpu or has_reduced_matmul(left):
            out = X.clone(memory_format=torch.contiguous_format)
            return self.accumulate(out, left, right, alpha, beta)
        return torch.baddbmm(X, left, right, beta=beta, alpha=alpha)

    def rows_times(self, rows: Tensor, hermitian: Tensor) -> Tensor:
        """A few rows times a Hermitian matrix, which is read once and in order."""
        if self._uses_onednn(rows, hermitian) and not self.tiles(hermitian):
            return self.product(hermitian, rows.mT).mT
        return self.product(rows, by_rows(hermitian))

    def accumulate(
        self, out: Tensor, left: Tensor, right: Tensor, alpha: float, beta: float
    ) -> Tensor:
        """out = alpha left right + beta out. With beta = 0, `out` may hold anything."""
        if self._tiles_all(out, left, right):
            return native.multiply(out, left, right, alpha, [(beta, out)] if beta else [])
        is_usual = not (self._uses_onednn(left, right) or has_reduced_matmul(left))
        if left.dtype == out.dtype and is_usual:
            if beta == 0 and out.is_mps:
                # MPS multiplies `out` by beta all the same, which would spread a NaN in it.
                out.zero_()
            if out.shape[0] == 1:
                out[0].addmm_(left[0], right[0], beta=beta, alpha=alpha)
                return out
            return out.baddbmm_(left, right, beta=beta, alpha=alpha)
        product = self._on_torch(left, right)
        if beta == 0:
            return torch.mul(product.to(out.dtype), alpha, out=out)
        return (out if beta == 1 else out.mul_(beta)).add_(product, alpha=alpha)

    def accumulate_hermitian(
        self, out: Tensor, left: Tensor, right: Tensor, alpha: float, beta: float
    ) -> Tensor:
        """out = alpha left right^H + beta out, for a result known to be Hermitian."""
        n = out.shape[-1]
        if self._tiles_all(out, left, right):
            terms = [(beta, out)] if beta else []
            return native.multiply(out, left, right.mT, alpha, terms, symmetric=True)
        if not self.is_blocked(out):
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
        out = native.new_empty(left, (*left.shape[:2], left.shape[1]))
        return self.accumulate_hermitian(out, left, right, 1.0, 0.0)

    def spd_inverse(self, A: Tensor, out: Tensor | None = None) -> Tensor:
        """NaN for a member that is not positive definite. `out` may be A.

        Goes through the Cholesky factor: a recursion on Schur complements is as fast, but was
        70 times less accurate on a low-rank matrix with a floor.
        """
        n = A.shape[-1]
        if out is None:
            out = torch.empty_like(A, memory_format=torch.contiguous_format)
        if self.tiles(A) and out.is_contiguous():
            return from_inverse_factor(self._native_inverse_factor(A, scratch=out), out)
        root = self.inverse_factor(A).mH
        if not self.is_blocked(out):
            return self.accumulate(out, root, root.mH, 1.0, 0.0)
        for start in range(0, n, self.block):
            stop = min(n, start + self.block)
            nonzero = root[:, :stop, start:].contiguous()
            self._strip(out, nonzero, nonzero[:, start:], 1.0, 0.0)
        return out

    def inverse_factor(self, A: Tensor) -> Tensor:
        """The inverse of the lower Cholesky factor, with NaN where there is none."""
        if self.tiles(A):
            return self._native_inverse_factor(A, scratch=A.new_empty(A.shape))
        return self._invert_upper(Factor(A).lower.mH.resolve_conj()).mH.to(A.device)

    def _native_inverse_factor(self, A: Tensor, scratch: Tensor) -> Tensor:
        if native.factors_faster(A.shape[-1]):
            return native.inverse_factor(A)
        return TiledFactor(A).into_inverse(scratch)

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

    def factor(self, A: Tensor) -> Factor:
        return TiledFactor(A) if A.shape[-1] >= _TILED_FACTOR_FROM and self.tiles(A) else Factor(A)
