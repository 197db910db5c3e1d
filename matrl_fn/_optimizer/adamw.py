"""The step of a group with `use_muon=False`: torch's own AdamW, with the state that it keeps."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw

BETAS = 0.9, 0.999
# AdamW's other options, which such a group may have too.
OPTIONS = "betas", "amsgrad", "maximize", "foreach", "fused", "capturable"


def step(group: dict[str, Any], states: dict[Tensor, Any]) -> None:
    params = [p for p in group["params"] if p.grad is not None]
    if not params:
        return
    lr, amsgrad, fused = group["lr"], group.get("amsgrad", False), group.get("fused")
    # Reading a rate that is on the device would wait for it. MPS cannot do without reading it.
    is_remote = isinstance(lr, Tensor) and not (lr.is_cpu or lr.is_mps or fused)
    capturable = group.get("capturable", is_remote)
    moments = ["exp_avg", "exp_avg_sq", "max_exp_avg_sq"][: 2 + amsgrad]
    for p in params:
        state, device = states[p], p.device if capturable or fused else torch.device("cpu")
        if "step" not in state:
            state["step"] = torch.zeros((), dtype=torch.float32, device=device)
            for name in moments:
                state[name] = torch.zeros_like(p)
        elif state["step"].device != device:  # as it may be after loading
            state["step"] = state["step"].to(device)

    means, squares, *greatest, steps = (
        [states[p][name] for p in params] for name in [*moments, "step"]
    )
    beta1, beta2 = group.get("betas", BETAS)
    adamw(
        params,
        [p.grad for p in params],
        means,
        squares,
        greatest[0] if amsgrad else [],
        steps,
        foreach=group.get("foreach"),
        capturable=capturable,
        fused=fused,
        has_complex=any(p.is_complex() for p in params),
        amsgrad=amsgrad,
        beta1=beta1,
        beta2=beta2,
        lr=lr,
        weight_decay=group["weight_decay"],
        eps=group["eps"],
        maximize=group.get("maximize", False),
    )
