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
from matrl_fn._inputs.parameters import Blocks, elements_a_round
from matrl_fn._methods.schedule import classic
from matrl_fn._optimizer import adamw, checkpoints, groups
from matrl_fn._optimizer.groups import CLASSIC, Group
from matrl_fn._torch import dtensor, sharing
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.runners.orthogonalize import REACH
from matrl_schedules.torch_internals import foreach_, is_plain

__all__ = ["Muon"]

_Shape = tuple[int, int]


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

    A parameter group may also have:
        split_sizes: the rows of each block, as of a fused QKV weight. Each block gets the update
            that it would get as a parameter of its own.
        num_heads: the same, for this many equal blocks.
        split_dim: 1 makes those two cut the columns, for a weight that is stored as (in, out).
        use_muon: if False, the group takes torch's AdamW step, with its `lr`, `betas`, `eps` and
            `weight_decay`. All but `betas` default to this optimizer's, and not to AdamW's. Its
            parameters may have any shape.

    Raises:
        ValueError: for a setting that is out of range or cannot apply to a parameter, and for a
            parameter that is complex or a vector, unless its group has `use_muon=False`.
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
            "ns_coefficients": classic.COEFFICIENTS if ns_coefficients is None else ns_coefficients,
            "eps": eps,
            "ns_steps": classic.STEPS if ns_steps is None else ns_steps,
            "adjust_lr_fn": adjust_lr_fn,
            "quality": quality,
            "flatten": flatten,
            "tuned": ns_coefficients is None and ns_steps is None,
        }
        super().__init__(params, defaults)

    def add_param_group(self, param_group: Group) -> None:
        if CLASSIC.keys() & param_group.keys():
            param_group.setdefault("tuned", False)
        super().add_param_group(param_group)
        for name, default in groups.OF_GROUP_ALONE.items():
            param_group.setdefault(name, default)
        if not param_group["use_muon"]:
            param_group.setdefault("betas", adamw.BETAS)
        try:
            groups.check(param_group, len(self.param_groups) - 1, self.defaults)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """With the keys of torch's, unless a setting of our own needs one."""
        state = super().state_dict()
        state["param_groups"] = [checkpoints.saved(group) for group in state["param_groups"]]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["param_groups"] = [dict(group) for group in state["param_groups"]]
        # There are constructed groups when a state dict is loaded, but none when unpickling.
        constructed = iter(getattr(self, "param_groups", []))
        for number, group in enumerate(state["param_groups"]):
            checkpoints.complete(group, next(constructed, None), number)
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
                "Muon and AdamW take no sparse gradients; make the embeddings with sparse=False"
            )
        # Settings may have been loaded or edited since, so this comes before any state changes.
        for number, group in enumerate(self.param_groups):
            groups.lr_rule(group)
            groups.check_parameters(group, number)
        for group in self.param_groups:
            if not group["use_muon"]:
                adamw.step(group, self.state)
                continue
            for chosen in self._rounds(group):
                self._update([p for p, _ in chosen], [layout for _, layout in chosen], group)
        return loss

    def _rounds(self, group: Group) -> Iterator[list[tuple[Tensor, list[Blocks]]]]:
        """Parameters to update together, with their blocks, in the same order on every rank."""
        alike: dict[Any, list[Tensor]] = defaultdict(list)
        for p in group["params"]:
            if p.grad is not None and p.numel():
                alike[p.dtype, p.device, getattr(p, "device_mesh", None)].append(p)
        for params in alike.values():
            ranks = math.prod([each.size() for each in self._process_groups(params[0])])
            # By shape, so that a round holds few stacks. Every rank should get a matrix.
            laid_out = [(p, groups.blocks_of(p, group)) for p in params]
            chosen, elements = [], 0
            for p, layout in sorted(laid_out, key=lambda pair: pair[1][0].shape):
                chosen.append((p, layout))
                elements += p.numel()
                if len(chosen) >= ranks and elements >= ranks * elements_a_round(p.device):
                    yield chosen
                    chosen, elements = [], 0
            if chosen:
                yield chosen

    def _process_groups(self, p: Tensor) -> list[Any]:
        if dtensor.is_dtensor(p):
            return dtensor.groups(p)
        return [] if self._process_group is None else [self._process_group]

    def _update(self, params: list[Tensor], layouts: list[list[Blocks]], group: Group) -> None:
        counts: dict[_Shape, int] = {}
        for blocks in (blocks for layout in layouts for blocks in layout):
            counts[blocks.shape] = counts.get(blocks.shape, 0) + blocks.total
        dtype, device = params[0].dtype, params[0].device
        stacks = {
            shape: torch.empty(count, *shape, dtype=dtype, device=device)
            for shape, count in counts.items()
        }
        self._advance(params, layouts, _places(stacks, layouts), group)

        ranks, fn = self._process_groups(params[0]), functools.partial(_orthogonalized, group=group)
        if ranks or not dtensor.is_distributed():
            done = sharing.by_cost(fn, list(stacks.values()), ranks)
        else:
            # Ranks may hold different parameters, so no collective is safe without being asked for.
            with _config.overriding(reproducible=True):
                done = [fn(stack) for stack in stacks.values()]
        updates = _places(dict(zip(stacks, done, strict=True)), layouts)
        _descend(params, layouts, updates, group)

    def _advance(
        self,
        params: list[Tensor],
        layouts: list[list[Blocks]],
        places: list[list[Tensor]],
        group: Group,
    ) -> None:
        """Advances the momenta, and writes the blocks that are to be orthogonalized."""
        grads, momentum = [p.grad for p in params if p.grad is not None], group["momentum"]
        for p, grad in zip(params, grads, strict=True):
            if "momentum_buffer" not in self.state[p]:
                self.state[p]["momentum_buffer"] = torch.zeros_like(grad)
        buffers = [self.state[p]["momentum_buffer"] for p in params]
        foreach_("lerp_", buffers, grads, 1 - momentum)
        whole = []
        for grad, buffer, layout, own in zip(grads, buffers, layouts, places, strict=True):
            is_in_order = len(layout) == 1 and not layout[0].dim
            is_whole = is_in_order and buffer.dtype == grad.dtype == own[0].dtype
            if is_whole and not buffer.is_cpu and not dtensor.is_dtensor(buffer):
                whole.append((own[0].view(grad.shape), grad, buffer))
            elif is_whole and group["nesterov"] and is_plain(buffer):
                # Straight into its place, which saves a pass.
                torch.lerp(grad, buffer, momentum, out=own[0].view(grad.shape))
            else:
                direction = grad.lerp(buffer, momentum) if group["nesterov"] else buffer
                _write_blocks(dtensor.whole(direction), layout, own)
        if whole:
            # An accelerator pays for launches rather than passes.
            targets, grads, buffers = map(list, zip(*whole, strict=True))
            foreach_("copy_", targets, grads if group["nesterov"] else buffers)
            if group["nesterov"]:
                foreach_("lerp_", targets, buffers, momentum)


def _write_blocks(direction: Tensor, layout: list[Blocks], places: list[Tensor]) -> None:
    for blocks, place in zip(layout, places, strict=True):
        own = blocks.taken_from(direction)
        place.view(own.shape).copy_(own)


def _places(stacks: dict[_Shape, Tensor], layouts: list[list[Blocks]]) -> list[list[Tensor]]:
    """For each parameter, where its blocks lie in the stacks."""
    used, found = dict.fromkeys(stacks, 0), []
    for layout in layouts:
        own = []
        for blocks in layout:
            own.append(stacks[blocks.shape].narrow(0, used[blocks.shape], blocks.total))
            used[blocks.shape] += blocks.total
        found.append(own)
    return found


def _descend(
    params: list[Tensor], layouts: list[list[Blocks]], parts: list[list[Tensor]], group: Group
) -> None:
    # A tensor stays one, since reading it would wait for the device, or recompile the step.
    lr = group["lr"].reshape(()) if isinstance(group["lr"], Tensor) else group["lr"]
    by_rate = defaultdict(list)
    for p, layout, own in zip(params, layouts, parts, strict=True):
        rate, update = _joined(layout, own, group)
        by_rate[rate].append((p, dtensor.shard_like(p, update.reshape(p.shape))))
    # A CPU takes one parameter at a time, which then stays in its cache for the second pass.
    for rate, pairs in by_rate.items():
        for some in [[pair] for pair in pairs] if params[0].is_cpu else [pairs]:
            targets, updates = map(list, zip(*some, strict=True))
            foreach_("mul_", targets, 1 - lr * group["weight_decay"])
            if isinstance(lr, Tensor):
                foreach_("mul_", updates, rate * lr)
            foreach_("sub_", targets, updates, alpha=1 if isinstance(lr, Tensor) else rate * lr)


def _joined(layout: list[Blocks], parts: list[Tensor], group: Group) -> tuple[float, Tensor]:
    """A parameter's update, and the factor on its learning rate."""
    rates = [groups.lr_rule(group)(*blocks.shape) for blocks in layout]
    if len(layout) == 1:
        return rates[0], layout[0].laid_out(parts[0]) if layout[0].dim else parts[0]
    pieces = [
        blocks.laid_out(part * rate)
        for blocks, part, rate in zip(layout, parts, rates, strict=True)
    ]
    return 1.0, torch.cat(pieces, 1 + layout[0].dim)


def _orthogonalized(stack: Tensor, group: Group) -> Tensor:
    eps = group["eps"]
    if not (group["tuned"] and groups.is_classic(group)):
        X = classic.newton_schulz(stack, group["ns_coefficients"], group["ns_steps"], eps)
        return X.to(stack.dtype)
    X = orthogonalize(stack, quality=group["quality"])
    # torch's iteration also lets an update fade once its norm is this far below eps. On a CPU, one
    # row is usually enough to show that it is not, which saves two passes.
    faint = eps * REACH
    if eps and not (stack.is_cpu and is_plain(stack) and frobenius(stack[:, :1]).min() > faint):
        X.mul_((frobenius(stack).float() / faint).clamp(max=1)[:, None, None])
    return X
