"""Muon, with a tuned orthogonalization."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from matrl_fn import _config
from matrl_fn._functions import orthogonalize
from matrl_fn._inputs import arguments
from matrl_fn._torch import dtensor
from matrl_fn.distributed import spread
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.runners.orthogonalize import REACH

__all__ = ["Muon"]

# torch.optim.Muon's defaults, which are Keller Jordan's.
_CLASSIC: dict[str, Any] = {"ns_coefficients": (3.4445, -4.775, 2.0315), "ns_steps": 5}
# torch's factors on the learning rate, from a matrix's rows and columns.
_LR_RULES: dict[str | None, Callable[[int, int], float]] = {
    None: lambda rows, columns: math.sqrt(max(1, rows / columns)),
    "original": lambda rows, columns: math.sqrt(max(1, rows / columns)),
    "match_rms_adamw": lambda rows, columns: 0.2 * math.sqrt(max(rows, columns)),
    "spectral_unclamped": lambda rows, columns: math.sqrt(rows / columns),
}
# Stacking more than this in one call saves no time, and takes memory.
_MAX_STACK_ELEMENTS = 1 << 22


class Muon(torch.optim.Optimizer):
    """`torch.optim.Muon`, with the same arguments and state dict.

    Args:
        params: real parameters with at least 2 dimensions. A 3-D one is a stack of matrices, and
            one with more is a convolution, flattened to (out, -1).
        lr, weight_decay, momentum, nesterov, eps, adjust_lr_fn: as in torch.
        ns_coefficients, ns_steps: if either is given, exactly that iteration runs, as in torch.
            Otherwise `orthogonalize` does.
        quality: passed to `orthogonalize`.
        flatten: overrides the rule for 3 or more dimensions. Conv1d needs True.
        process_group: its ranks share the matrices out. DTensors use their own mesh.

    Raises:
        ValueError: for a setting out of range, or a parameter that is complex or a vector.
        RuntimeError: from `step`, for a sparse gradient.

    >>> layer = torch.nn.Linear(4, 4, bias=False)
    >>> layer(torch.ones(4)).sum().backward()
    >>> Muon(layer.parameters(), lr=0.02).step()
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        weight_decay: float = 0.1,
        momentum: float = 0.95,
        nesterov: bool = True,  # noqa: FBT001, FBT002 (positional in torch)
        ns_coefficients: tuple[float, float, float] | None = None,
        eps: float = 1e-7,
        ns_steps: int | None = None,
        adjust_lr_fn: str | None = None,
        *,
        quality: float = 1.0,
        flatten: bool | None = None,
        process_group: Any = None,
    ) -> None:
        self._process_group = process_group
        defaults = {
            "lr": lr,
            "weight_decay": weight_decay,
            "momentum": momentum,
            "nesterov": nesterov,
            "ns_coefficients": _CLASSIC["ns_coefficients"]
            if ns_coefficients is None
            else ns_coefficients,
            "eps": eps,
            "ns_steps": _CLASSIC["ns_steps"] if ns_steps is None else ns_steps,
            "adjust_lr_fn": adjust_lr_fn,
            "quality": quality,
            "flatten": flatten,
            "tuned": ns_coefficients is None and ns_steps is None,
        }
        super().__init__(params, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if _CLASSIC.keys() & param_group.keys():
            param_group.setdefault("tuned", False)
        super().add_param_group(param_group)
        try:
            _check_group(param_group)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def __setstate__(self, state: dict[str, Any]) -> None:
        for group in state["param_groups"]:
            _lr_rule(group)
        # A state dict from torch lacks our settings, which then stay as they were constructed.
        for old, new in zip(getattr(self, "param_groups", []), state["param_groups"], strict=False):
            for name in ("quality", "flatten", "tuned"):
                new.setdefault(name, old[name])
        self.__dict__.setdefault("_process_group", None)
        super().__setstate__(state)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if any(
            p.grad is not None and p.grad.is_sparse for g in self.param_groups for p in g["params"]
        ):
            raise RuntimeError(
                "Muon takes no sparse gradients; give embeddings to another optimizer"
            )
        for group in self.param_groups:
            _lr_rule(group)  # before any state changes
        for group in self.param_groups:
            for params in self._stacks(group):
                self._update(params, group)
        return loss

    def _stacks(self, group: dict[str, Any]) -> Iterator[list[Tensor]]:
        """Parameters that can be orthogonalized in one call, in the same order on every rank."""
        alike: dict[Any, list[Tensor]] = defaultdict(list)
        for p in group["params"]:
            if p.grad is not None and p.numel():
                mesh = getattr(p, "device_mesh", None)
                alike[_matrix_shape(p, group), p.dtype, p.device, mesh].append(p)
        for params in alike.values():
            length = math.ceil(_MAX_STACK_ELEMENTS / params[0].numel()) * self._ranks(params[0])
            for start in range(0, len(params), length):
                yield params[start : start + length]

    def _ranks(self, p: Any) -> int:
        if dtensor.is_dtensor(p):
            return p.device_mesh.size()
        return 1 if self._process_group is None else self._process_group.size()

    def _direction(self, p: Tensor, group: dict[str, Any]) -> Tensor:
        assert p.grad is not None
        state, momentum = self.state[p], group["momentum"]
        if "momentum_buffer" not in state:
            state["momentum_buffer"] = torch.zeros_like(p.grad)
        buffer = state["momentum_buffer"].lerp_(p.grad, 1 - momentum)
        return p.grad.lerp(buffer, momentum) if group["nesterov"] else buffer

    def _update(self, params: list[Tensor], group: dict[str, Any]) -> None:
        shape = _matrix_shape(params[0], group)
        parts = [dtensor.whole(self._direction(p, group)).reshape(-1, *shape) for p in params]
        stack = parts[0] if len(parts) == 1 else torch.cat(parts)
        updates = self._shared(functools.partial(_orthogonalized, group=group), params[0])(stack)
        lr = float(group["lr"])
        rate = lr * _lr_rule(group)(*shape)
        for p, update in zip(params, updates.split([len(part) for part in parts]), strict=True):
            p.mul_(1 - lr * group["weight_decay"])
            p.add_(dtensor.shard_like(p, update.reshape(p.shape)), alpha=-rate)

    def _shared(self, fn: Callable[[Tensor], Tensor], p: Tensor) -> Callable[[Tensor], Tensor]:
        """`fn`, in a form that gives every replica the same bits."""
        if dtensor.is_dtensor(p):
            for group in dtensor.groups(p):
                fn = functools.partial(spread, fn, group=group)
            return fn
        if self._process_group is not None:
            return functools.partial(spread, fn, group=self._process_group)
        if not dtensor.is_distributed():
            return fn

        # Ranks may hold different parameters, so no collective is safe without being asked for.
        def reproducibly(stack: Tensor) -> Tensor:
            with _config.overriding(reproducible=True):
                return fn(stack)

        return reproducibly


def _check_group(group: dict[str, Any]) -> None:
    if isinstance(group["lr"], Tensor) and group["lr"].numel() != 1:
        raise ValueError("a tensor lr must have one element")
    for name in ("lr", "weight_decay", "momentum", "eps"):
        if not group[name] >= 0:
            raise ValueError(f"{name} must be at least 0, not {group[name]}")
    _lr_rule(group)
    if len(group["ns_coefficients"]) != 3 or group["ns_steps"] not in range(100):
        raise ValueError("ns_coefficients must be three numbers, and ns_steps from 0 to 99")
    arguments.quality(group["quality"])
    for p in group["params"]:
        if p.ndim < 2 or p.is_complex():
            raise ValueError(
                f"Muon takes real parameters with at least 2 dimensions, not {p.dtype} of shape "
                f"{tuple(p.shape)}; give biases and norms to another optimizer, such as AdamW"
            )


def _matrix_shape(p: Tensor, group: dict[str, Any]) -> tuple[int, int]:
    flatten = p.ndim > 3 if group["flatten"] is None else group["flatten"]
    return (p.shape[0], math.prod(p.shape[1:])) if flatten else (p.shape[-2], p.shape[-1])


def _lr_rule(group: dict[str, Any]) -> Callable[[int, int], float]:
    name = group["adjust_lr_fn"]
    if name not in _LR_RULES:
        raise ValueError(f"adjust_lr_fn must be one of {list(_LR_RULES)}, not {name!r}")
    return _LR_RULES[name]


def _orthogonalized(stack: Tensor, group: dict[str, Any]) -> Tensor:
    coefficients, steps, eps = tuple(group["ns_coefficients"]), group["ns_steps"], group["eps"]
    if not (group["tuned"] and (coefficients, steps) == tuple(_CLASSIC.values())):
        return _newton_schulz(stack, coefficients, steps, eps)
    X = orthogonalize(stack, quality=group["quality"])
    if eps:
        # torch's iteration also lets an update fade once its norm is this far below eps.
        X.mul_((frobenius(stack).float() / (eps * REACH)).clamp(max=1)[:, None, None])
    return X


def _newton_schulz(
    stack: Tensor, coefficients: tuple[float, ...], steps: int, eps: float
) -> Tensor:
    a, b, c = coefficients
    tall = stack.shape[-2] > stack.shape[-1]
    X = (stack.mT if tall else stack).bfloat16()
    X = X / torch.linalg.vector_norm(X, dim=(-2, -1), keepdim=True).clamp(min=eps)
    for _ in range(steps):
        gram = X @ X.mT
        X = torch.baddbmm(X, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), X, beta=a)
    return X.mT if tall else X
