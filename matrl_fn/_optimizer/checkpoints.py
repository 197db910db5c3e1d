"""Parameter groups in a state dict, which torch's Muon and AdamW must be able to share."""

from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

from matrl_fn._optimizer import adamw, groups
from matrl_fn._optimizer.groups import OWN_SETTINGS, Group


class _SavedGroup(dict[str, Any]):
    """A group without those of our own settings that are at their defaults.

    torch.distributed.checkpoint makes two demands. A state dict may have no key that the files
    lack, and torch's files have none of ours. Yet a flattened one must have every key of the live
    group. So `items`, from which it flattens, lists a setting that was left out as an empty dict.
    That counts as a key, and is neither written to the files nor sought in them.
    """

    def items(self) -> Any:
        return ({name: {} for name in OWN_SETTINGS} | dict(super().items())).items()

    def __reduce__(self) -> tuple[type, tuple[()], None, None, Iterable[tuple[str, Any]]]:
        # torch.load accepts no class of ours.
        return OrderedDict, (), None, None, iter(super().items())


def saved(group: Group) -> Group:
    """torch does not record whether `ns_steps` was given, so that alone adds no key."""
    usual = OWN_SETTINGS | {"tuned": groups.is_classic(group)}
    unusual = {name for name in usual if group[name] != usual[name]}
    left_out = usual.keys() - (unusual if unusual != {"tuned"} else set())
    return _SavedGroup({name: value for name, value in group.items() if name not in left_out})


def complete(loaded: Group, constructed: Group | None, number: int) -> None:
    """Fills in what a loaded group lacks: as it was constructed, or else at its default."""
    for name in OWN_SETTINGS:
        if isinstance(loaded.get(name), dict):
            del loaded[name]
    if constructed is not None and "use_muon" not in loaded:
        _check_kind(loaded, constructed, number)
    before = constructed or OWN_SETTINGS
    # torch's AdamW has none of Muon's settings, which every group here must hold.
    lacking = {*OWN_SETTINGS, *adamw.OPTIONS} if "ns_steps" in loaded else before.keys()
    for name in before.keys() & lacking:
        loaded.setdefault(name, before[name])
    groups.lr_rule(loaded)


def _check_kind(loaded: Group, constructed: Group, number: int) -> None:
    is_decoupled = loaded.get("decoupled_weight_decay", True) or not loaded.get("weight_decay")
    if "ns_steps" in loaded:
        kind = "Muon"
    else:
        kind = "AdamW" if "betas" in loaded and "amsgrad" in loaded and is_decoupled else ""
    wanted = "Muon" if constructed["use_muon"] else "AdamW"
    if kind == wanted:
        return
    remedy = f"construct it with use_muon={kind == 'Muon'}, or " if kind else ""
    raise ValueError(
        f"group {number} takes {wanted}'s step, but the state for it is "
        f"{kind or 'another optimizer'}'s; {remedy}load a state that was saved from such a group"
    )
