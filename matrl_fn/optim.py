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
from matrl_fn._inputs.parameters import ELEMENTS_A_ROUND, matrix_shape
from matrl_fn._scheduled import classic
from matrl_fn._torch import dtensor, sharing
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.runners.orthogonalize import REACH
from matrl_schedules.torch_internals import is_plain

__all__ = ["Muon"]

_CLASSIC: dict[str, Any] = {"ns_coefficients": classic.COEFFICIENTS, "ns_steps": classic.STEPS}
# torch's factors on the learning rate, from a matrix's rows and columns.
_LR_RULES: dict[str | None, Callable[[int, int], float]] = {
    None: lambda rows, columns: math.sqrt(max(1, rows / columns)),
    "original": lambda rows, columns: math.sqrt(max(1, rows / columns)),
    "match_rms_adamw": lambda rows, columns: 0.2 * math.sqrt(max(rows, columns)),
    "spectral_unclamped": lambda rows, columns: math.sqrt(rows / columns),
}
# Our own settings in a parameter group, at their defaults.
_OWN_SETTINGS: dict[str, Any] = {"quality": 1.0, "flatten": None, "tuned": True}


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

    def state_dict(self) -> dict[str, Any]:
        """With the keys of torch's, unless a setting of our own needs one.

        torch.distributed.checkpoint refuses a checkpoint that lacks any of the keys. So whether
        `ns_steps` was given, which torch's does not record, is no reason for a key by itself.
        """
        state = super().state_dict()
        for group in state["param_groups"]:
            usual = _OWN_SETTINGS | {"tuned": _is_classic(group)}
            unusual = {name for name in usual if group[name] != usual[name]}
            for name in usual.keys() - (unusual if unusual != {"tuned"} else set()):
                del group[name]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        for group in state["param_groups"]:
            _lr_rule(group)
        # A state dict from torch lacks our settings, which then stay as they were constructed.
        for old, new in zip(getattr(self, "param_groups", []), state["param_groups"], strict=False):
            for name in _OWN_SETTINGS:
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
            for params in self._rounds(group):
                self._update(params, group)
        return loss

    def _rounds(self, group: dict[str, Any]) -> Iterator[list[Tensor]]:
        """Parameters that are updated together, in the same order on every rank."""
        alike: dict[Any, list[Tensor]] = defaultdict(list)
        for p in group["params"]:
            if p.grad is not None and p.numel():
                alike[p.dtype, p.device, getattr(p, "device_mesh", None)].append(p)
        for params in alike.values():
            ranks = math.prod(each.size() for each in self._process_groups(params[0]))
            # By shape, so that a round holds few stacks. Every rank should get a matrix.
            chosen: list[Tensor] = []
            for p in sorted(params, key=lambda p: _matrix_shape(p, group)):
                chosen.append(p)
                if (
                    len(chosen) >= ranks
                    and sum(q.numel() for q in chosen) >= ranks * ELEMENTS_A_ROUND
                ):
                    yield chosen
                    chosen = []
            if chosen:
                yield chosen

    def _process_groups(self, p: Tensor) -> list[Any]:
        if dtensor.is_dtensor(p):
            return dtensor.groups(p)
        return [] if self._process_group is None else [self._process_group]

    def _directions(self, params: list[Tensor], group: dict[str, Any]) -> Tensor:
        """Advances the momenta, and stacks the matrices that are to be orthogonalized."""
        shape, momentum = _matrix_shape(params[0], group), group["momentum"]
        counts = [p.numel() // math.prod(shape) for p in params]
        stack = torch.empty(sum(counts), *shape, dtype=params[0].dtype, device=params[0].device)
        for p, part in zip(params, stack.split(counts), strict=True):
            assert p.grad is not None
            state = self.state[p]
            if "momentum_buffer" not in state:
                state["momentum_buffer"] = torch.zeros_like(p.grad)
            buffer = state["momentum_buffer"].lerp_(p.grad, 1 - momentum)
            if group["nesterov"] and is_plain(buffer) and buffer.dtype == stack.dtype:
                # Straight into its place, which saves a pass.
                torch.lerp(p.grad, buffer, momentum, out=part.view(p.shape))
            else:
                direction = p.grad.lerp(buffer, momentum) if group["nesterov"] else buffer
                part.view(p.shape).copy_(dtensor.whole(direction))
        return stack

    def _update(self, params: list[Tensor], group: dict[str, Any]) -> None:
        by_shape: dict[tuple[int, int], list[Tensor]] = defaultdict(list)
        for p in params:
            by_shape[_matrix_shape(p, group)].append(p)
        stacks = [self._directions(alike, group) for alike in by_shape.values()]
        groups, fn = (
            self._process_groups(params[0]),
            functools.partial(_orthogonalized, group=group),
        )
        if groups or not dtensor.is_distributed():
            updates = sharing.by_cost(fn, stacks, groups)
        else:
            # Ranks may hold different parameters, so no collective is safe without being asked for.
            with _config.overriding(reproducible=True):
                updates = [fn(stack) for stack in stacks]
        # A tensor stays one, since reading it would wait for the device, or recompile the step.
        lr = group["lr"].reshape(()) if isinstance(group["lr"], Tensor) else group["lr"]
        for (shape, alike), stack in zip(by_shape.items(), updates, strict=True):
            counts, rate = [p.numel() // math.prod(shape) for p in alike], _lr_rule(group)(*shape)
            for p, update in zip(alike, stack.split(counts), strict=True):
                update = dtensor.shard_like(p, update.reshape(p.shape))
                p.mul_(1 - lr * group["weight_decay"])
                if isinstance(lr, Tensor):
                    p.sub_(update * (rate * lr))
                else:
                    p.add_(update, alpha=-rate * lr)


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
    return matrix_shape(p.shape, flatten=group["flatten"])


def _lr_rule(group: dict[str, Any]) -> Callable[[int, int], float]:
    name = group["adjust_lr_fn"]
    if name not in _LR_RULES:
        raise ValueError(f"adjust_lr_fn must be one of {list(_LR_RULES)}, not {name!r}")
    return _LR_RULES[name]


def _is_classic(group: dict[str, Any]) -> bool:
    return (tuple(group["ns_coefficients"]), group["ns_steps"]) == tuple(_CLASSIC.values())


def _orthogonalized(stack: Tensor, group: dict[str, Any]) -> Tensor:
    eps = group["eps"]
    if not (group["tuned"] and _is_classic(group)):
        X = classic.newton_schulz(stack, group["ns_coefficients"], group["ns_steps"], eps)
        return X.to(stack.dtype)
    X = orthogonalize(stack, quality=group["quality"])
    # torch's iteration also lets an update fade once its norm is this far below eps. On a CPU, one
    # row is usually enough to show that it is not, which saves two passes.
    faint = eps * REACH
    if eps and not (stack.is_cpu and is_plain(stack) and frobenius(stack[:, :1]).min() > faint):
        X.mul_((frobenius(stack).float() / faint).clamp(max=1)[:, None, None])
    return X
