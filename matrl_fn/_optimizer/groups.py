"""What a parameter group's settings mean, and whether they can apply to its parameters."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from matrl_fn._inputs import arguments, parameters
from matrl_fn._methods.schedule import classic
from matrl_fn._optimizer import adamw
from matrl_schedules import caller

Group = dict[str, Any]
CLASSIC: Group = {"ns_coefficients": classic.COEFFICIENTS, "ns_steps": classic.STEPS}
# The settings that only a group can give, at their defaults.
OF_GROUP_ALONE: Group = {"split_sizes": None, "num_heads": None, "split_dim": 0, "use_muon": True}
# All the settings that torch's Muon lacks.
OWN_SETTINGS: Group = {"quality": 1.0, "flatten": None, "tuned": True, **OF_GROUP_ALONE}
# AdamW has no use for these.
_OF_MUON = (*CLASSIC, *parameters.Cut._fields, "quality", "adjust_lr_fn", "nesterov")
# torch's factors on the learning rate, from a matrix's rows and columns.
_LR_RULES: dict[str | None, Callable[[int, int], float]] = {
    None: lambda rows, columns: math.sqrt(max(1, rows / columns)),
    "original": lambda rows, columns: math.sqrt(max(1, rows / columns)),
    "match_rms_adamw": lambda rows, columns: 0.2 * math.sqrt(max(rows, columns)),
    "spectral_unclamped": lambda rows, columns: math.sqrt(rows / columns),
}


def lr_rule(group: Group) -> Callable[[int, int], float]:
    name = group["adjust_lr_fn"]
    if name not in _LR_RULES:
        raise ValueError(f"adjust_lr_fn must be one of {list(_LR_RULES)}, not {name!r}")
    return _LR_RULES[name]


def is_classic(group: Group) -> bool:
    return (tuple(group["ns_coefficients"]), group["ns_steps"]) == tuple(CLASSIC.values())


def blocks_of(p: Tensor, group: Group) -> list[parameters.Blocks]:
    return parameters.blocks_of(p.shape, _cut(group))


def _cut(group: Group) -> parameters.Cut:
    return parameters.Cut(*[group[name] for name in parameters.Cut._fields])


def check(group: Group, number: int, defaults: Group) -> None:
    """For the optimizer's group of that number, as it is added."""
    if isinstance(group["lr"], Tensor) and group["lr"].numel() != 1:
        raise ValueError("a tensor lr must have one element")
    for name in ("lr", "weight_decay", "momentum", "eps"):
        if not group[name] >= 0:
            raise ValueError(f"{name} must be at least 0, not {group[name]}")
    lr_rule(group)
    if len(group["ns_coefficients"]) != 3 or group["ns_steps"] not in range(100):
        raise ValueError("ns_coefficients must be three numbers, and ns_steps from 0 to 99")
    arguments.quality(group["quality"])
    if group["use_muon"] not in (True, False):
        raise TypeError(f"use_muon must be True or False, not {group['use_muon']!r}")
    if not group["use_muon"]:
        return _check_adamw(group, number, OF_GROUP_ALONE | defaults)
    check_parameters(group, number)
    if idle := [name for name in adamw.OPTIONS if group.get(name)]:
        caller.warn(
            f"Muon ignores {', '.join(idle)} in group {number}. For an AdamW step there, add "
            "use_muon=False to it.",
            UserWarning,
        )


def check_parameters(group: Group, number: int) -> None:
    for place, p in enumerate(group["params"] if group["use_muon"] else ()):
        if p.ndim < 2 or p.is_complex():
            fault: str | None = (
                f"Muon takes real parameters with at least 2 dimensions, not this {p.dtype} one; "
                "put biases and norms in a group with use_muon=False, which takes AdamW's step"
            )
        else:
            fault = parameters.fault_in_split(p.shape, _cut(group))
        if fault:
            raise ValueError(f"{_name(group, number, place)}: {fault}")


def _check_adamw(group: Group, number: int, defaults: Group) -> None:
    # `momentum` is let through, since a scheduler may set it in every group.
    for name in _OF_MUON:
        if group["params"] and group[name] != defaults[name]:
            raise ValueError(
                f"{_name(group, number, 0)}: {name} cannot apply with use_muon=False, which takes "
                "AdamW's step; leave one of them out"
            )
    betas = group["betas"]
    if not (isinstance(betas, list | tuple) and len(betas) == 2 and all(0 <= b < 1 for b in betas)):
        raise ValueError(f"betas must be two numbers from 0 to below 1, not {betas!r}")


def _name(group: Group, number: int, place: int) -> str:
    names, shape = group.get("param_names"), tuple(group["params"][place].shape)
    own = repr(names[place]) if names else f"{place} of group {number}"
    return f"parameter {own}, of shape {shape}"
