"""ZCA whitening."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from matrl_fn._functions import sqrt_and_inv_sqrt
from matrl_fn._inputs import arguments
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.memory import device_bytes
from matrl_fn._torch.unsized import Unsized
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.precision import has_double, widest

__all__ = ["ZCAWhitening"]

# The state's first number. A biased covariance has its own, which release 0.1 refuses to load.
_UNBIASED_FORMAT, _BIASED_FORMAT = 1, 2
_ROWS_AT_ONCE = 4096
# Rounding in the covariance may be this share of the damping. A variance is then off by as much.
_ROUNDING_SHARE = 1e-3
# The scatter and one more matrix in float64, and the two results in float32, at the least.
_BYTES_PER_PAIR = 24
_MOMENTS, _ROOTS = ("mean", "scatter"), ("whitening", "coloring")
_BUFFERS = ("count", *_MOMENTS, *_ROOTS)


class _Moments(NamedTuple):
    """`scatter` is the sum of the centred samples' outer products."""

    samples: int
    mean: Tensor
    scatter: Tensor


class ZCAWhitening(torch.nn.Module):
    """x -> (x - mean) (covariance + eps I)^(-1/2), with samples along the first dimension.

    Fit it with `fit` or `partial_fit`, then call it. The output has the input's shape. It stands
    in for `kornia.enhance.ZCAWhitening`.

    Args:
        eps: added to each eigenvalue of the covariance. 0 needs one of full rank.
        unbiased: divide the covariance by one less than the number of samples, not by that number.
        detach_transforms: if False, gradients flow through `fit`, as decorrelated batch
            normalisation needs. They never flow through `partial_fit`.

    Raises:
        TypeError, ValueError: for samples that are complex, not finite, fewer than two, or of
            another shape than before.
        torch.linalg.LinAlgError: if the covariance is singular and `eps` is 0.
        torch.OutOfMemoryError: at once, if the covariance of so many features cannot fit.
        RuntimeError: if it is called before it is fitted.

    >>> images = torch.randn(500, 3, 2, 2, generator=torch.Generator().manual_seed(0))
    >>> zca = ZCAWhitening(eps=0.1).fit(images)
    >>> torch.allclose(zca.inverse_transform(zca(images)), images, atol=1e-4)
    True
    """

    count: Tensor
    mean: Tensor
    scatter: Tensor
    whitening: Tensor
    coloring: Tensor
    # For modules pickled by release 0.1.
    unbiased = detach_transforms = True

    def __init__(
        self, eps: float = 1e-5, *, unbiased: bool = True, detach_transforms: bool = True
    ) -> None:
        super().__init__()
        self.eps = arguments.number("eps", eps, allow_zero=True)
        self.unbiased, self.detach_transforms = bool(unbiased), bool(detach_transforms)
        for name in _BUFFERS:
            empty = torch.zeros((), dtype=torch.long) if name == "count" else torch.empty(0)
            self.register_buffer(name, empty)

    def fit(self, x: Tensor) -> Self:
        """Forget earlier data and fit to x. If that fails, the module is left as it was."""
        if not self.detach_transforms:
            return self._fit_with_gradients(x)
        with torch.inference_mode(mode=False), torch.no_grad():
            moments = _moments(x, None, self.eps)
            self._keep(moments, *self._roots(moments, _working_dtype(x)))
        return self

    def _fit_with_gradients(self, x: Tensor) -> Self:
        """In plain operations that read no values, so that it also compiles whole."""
        _check_samples(x)
        _check_enough(x.shape[0])
        if not torch.compiler.is_compiling():
            _check_memory(x)
        with without_autocast(x):
            rows = x.flatten(1).to(widest(x))
            mean = rows.mean(0)
            centred = rows - mean
            moments = _Moments(x.shape[0], mean.reshape(x.shape[1:]), centred.mT @ centred)
            self._keep(moments, *self._roots(moments, _working_dtype(x), in_double=self.eps > 0))
        return self

    def partial_fit(self, x: Tensor) -> Self:
        """Add x to the data seen so far. The matrices are computed on the next use."""
        with torch.inference_mode(mode=False), torch.no_grad():
            if self.count:
                self._check_shape(x)
            earlier = _Moments(int(self.count), self.mean, self.scatter) if self.count else None
            pending = x.new_empty(0, dtype=_working_dtype(x))
            self._keep(_moments(x, earlier, self.eps), pending, pending.clone())
        return self

    def forward(self, x: Tensor, include_fit: bool = False) -> Tensor:  # noqa: FBT001, FBT002
        """Whiten x. With `include_fit`, fit to it first."""
        if include_fit:
            self.fit(x)
        rows, matrix, mean = self._operands(x, "whitening")
        with without_autocast(x):
            return _shaped_like((rows - mean) @ matrix, x)

    def inverse_transform(self, x: Tensor) -> Tensor:
        """Undo `forward`."""
        rows, matrix, mean = self._operands(x, "coloring")
        with without_autocast(x):
            return _shaped_like(rows @ matrix + mean, x)

    def _operands(self, x: Tensor, name: str) -> tuple[Tensor, Tensor, Tensor]:
        if not self.mean.numel():
            raise RuntimeError("ZCAWhitening is not fitted; call fit(x) or load a state dict")
        self._check_shape(x)
        if not self.whitening.numel():
            with torch.inference_mode(mode=False), torch.no_grad():
                moments = _Moments(int(self.count), self.mean, self.scatter)
                self.coloring, self.whitening = self._roots(moments, _working_dtype(self.whitening))
        dtype = _working_dtype(x)
        rows = x.reshape(x.shape[0], self.mean.numel()).to(dtype)
        return rows, getattr(self, name).to(dtype), self.mean.flatten().to(dtype)

    def _check_shape(self, x: Tensor) -> None:
        _check_samples(x)
        if x.shape[1:].numel() != self.mean.numel():
            raise ValueError(
                f"ZCAWhitening was fitted to samples of shape {tuple(self.mean.shape)}, but got "
                f"{tuple(x.shape)}; put the samples along the first dimension"
            )

    def _roots(
        self, moments: _Moments, dtype: torch.dtype, *, in_double: bool | None = None
    ) -> tuple[Tensor, Tensor]:
        _check_enough(moments.samples)
        covariance = moments.scatter / (moments.samples - int(self.unbiased))
        if in_double is None:
            in_double = _needs_double(float(covariance.trace()), self.eps)
        if not in_double:
            covariance = covariance.to(dtype)
        try:
            coloring, whitening = sqrt_and_inv_sqrt(covariance, damping=self.eps)
        except torch.linalg.LinAlgError as error:
            message = f"the covariance is singular; raise eps, now {self.eps:g}, which damps it"
            raise torch.linalg.LinAlgError(message) from error
        return coloring.to(dtype), whitening.to(dtype)

    def _keep(self, moments: _Moments, coloring: Tensor, whitening: Tensor) -> None:
        self.count = torch.full((), moments.samples, dtype=torch.long, device=moments.mean.device)
        self.mean, self.scatter = moments.mean, moments.scatter
        self.coloring, self.whitening = coloring, whitening

    def extra_repr(self) -> str:
        changed = [name for name in ("unbiased", "detach_transforms") if not getattr(self, name)]
        return ", ".join([f"eps={self.eps:g}", *(f"{name}=False" for name in changed)])

    def __getstate__(self) -> dict[str, Any]:
        # A tensor that is part of a graph cannot be copied.
        buffers = {name: X if X is None else X.detach() for name, X in self._buffers.items()}
        return super().__getstate__() | {"_buffers": buffers}

    def get_extra_state(self) -> Tensor:
        # Not a buffer, which `.half()` would round; a tensor, which any checkpoint format holds.
        version = _UNBIASED_FORMAT if self.unbiased else _BIASED_FORMAT
        return torch.tensor([version, self.eps], dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.unbiased, self.eps = int(state[0]) != _BIASED_FORMAT, float(state[1])

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        if not self.mean.numel():
            for name in (*_MOMENTS, *_ROOTS):
                empty = self.mean.new_empty(0, dtype=widest(self.mean))
                destination[prefix + name] = empty.as_subclass(Unsized)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **options: Any) -> Self:
        """A cast never rounds the running sums, nor the matrices to less than float32."""

        def convert(X: Tensor) -> Tensor:
            if X.dtype == torch.float64 and not has_double(fn(X.new_empty(0).float())):
                return convert(X.float())
            is_matrix = X is self.whitening or X is self.coloring
            cast = fn(X.new_empty(0))
            least = torch.float32 if is_matrix else X.dtype
            dtype = torch.promote_types(least, cast.dtype) if X.is_floating_point() else X.dtype
            return fn(X) if dtype == cast.dtype else X.to(cast.device, dtype)

        return super()._apply(convert, *args, **options)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        extra = state_dict.get(prefix + "_extra_state")
        if extra is not None and extra[0] > _BIASED_FORMAT:
            raise ValueError("this ZCAWhitening state is from a later release; upgrade matrl_fn")
        # An unfitted module does not know the shapes yet.
        place = self.mean
        for name in _BUFFERS:
            if (X := state_dict.get(prefix + name)) is not None:
                setattr(self, name, place.new_empty(X.shape, dtype=_dtype_to_keep(X, name, place)))
        super()._load_from_state_dict(state_dict, prefix, *args)


def _working_dtype(x: Tensor) -> torch.dtype:
    return torch.float64 if x.dtype == torch.float64 else torch.float32


def _dtype_to_keep(X: Tensor, name: str, place: Tensor) -> torch.dtype:
    if X.dtype != torch.float64:
        return X.dtype
    # A checkpoint's loader does not say what the dtype was, but the digits do.
    was_single = isinstance(X, Unsized) and name in _ROOTS and torch.equal(X.float().double(), X)
    return torch.float32 if was_single or not has_double(place) else X.dtype


def _needs_double(total_variance: float, eps: float) -> bool:
    """Whether float32's rounding of the covariance would show beside the damping.

    With no damping it is kept in the data's own precision, which decides what counts as singular.
    """
    return 0 < _ROUNDING_SHARE * eps < torch.finfo(torch.float32).eps * total_variance


def _check_memory(x: Tensor) -> None:
    n = x.shape[1:].numel()
    needed, available = _BYTES_PER_PAIR * n * n, device_bytes(x.device)
    if needed > available:
        raise torch.OutOfMemoryError(
            f"ZCAWhitening of {n} features ({tuple(x.shape[1:])} for each sample) needs about "
            f"{needed / 1e9:.0f} GB of memory, and this device has {available / 1e9:.0f} GB. "
            "Whiten patches or smaller samples."
        )


def _shaped_like(rows: Tensor, x: Tensor) -> Tensor:
    return rows.reshape(x.shape).to(x.dtype if x.is_floating_point() else rows.dtype)


def _check_samples(x: Tensor) -> None:
    if not isinstance(x, Tensor) or x.is_complex():
        remedy = "torch.view_as_real(x)" if isinstance(x, Tensor) else "torch.as_tensor(x)"
        raise TypeError(f"ZCAWhitening takes a real torch.Tensor; use {remedy}")
    if x.ndim < 2:
        raise ValueError(f"ZCAWhitening takes (samples, ...), not {tuple(x.shape)}; use x[:, None]")


def _check_enough(samples: int) -> None:
    if samples < 2:
        raise ValueError("a covariance needs at least 2 samples; fit to more")


def _moments(x: Tensor, earlier: _Moments | None, eps: float) -> _Moments:
    """Merges centred chunks (Chan, Golub and LeVeque), so that a large mean cancels nothing."""
    _check_samples(x)
    total = widest(x)
    n = x.shape[1:].numel()
    if earlier is None:
        if not x.numel():
            raise ValueError(f"there is nothing to fit in shape {tuple(x.shape)}; pass samples")
        _check_memory(x)
        earlier = _Moments(0, x.new_zeros(x.shape[1:], dtype=total), x.new_zeros((), dtype=total))
    count, mean = earlier.samples, earlier.mean.flatten().to(total)
    scatter = earlier.scatter.to(total).expand(n, n).clone()
    for start in range(0, len(x), _ROWS_AT_ONCE):
        rows = x[start : start + _ROWS_AT_ONCE].flatten(1).to(_working_dtype(x))
        centre = rows.mean(0, dtype=total)
        rounded = centre.to(rows.dtype)
        centred = (rows - rounded).mT[None]
        variance = float(frobenius(centred)) ** 2 / len(rows)
        if _needs_double(variance, eps):
            centred = (rows.to(total) - rounded).mT[None]
        with without_autocast(x):
            scatter += Kernels.usual(n).hermitian_product(centred, centred)[0]
        shift, share = centre - mean, len(rows) / (count + len(rows))
        scatter.addr_(centre - rounded, centre - rounded, alpha=-len(rows))
        scatter.addr_(shift, shift, alpha=count * share)
        count, mean = count + len(rows), mean + share * shift
    if not scatter.diagonal().isfinite().all():
        raise ValueError("the samples hold NaN or inf, or overflow when squared; clean them first")
    return _Moments(count, mean.reshape(earlier.mean.shape), scatter)
