"""What every step is: data, with one definition, `advance`, that each algebra interprets."""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from matrl_schedules.functions import Function
from matrl_schedules.steps.algebra import Algebra, V
from matrl_schedules.steps.state import State

STEPS: dict[str, type["Step"]] = {}


@dataclass(frozen=True)
class Step:
    """Subclasses that set `name` join the registry, and so the file format."""

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            STEPS[cls.name] = cls

    @classmethod
    def fits(cls, function: Function, state: State[Any]) -> bool:
        """Whether the step may come next."""
        return state.z is not None

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        raise NotImplementedError

    def keeps_sign(self) -> bool:
        """Whether it provably multiplies by a positive definite matrix, whatever the input."""
        return False

    def structure(self) -> Hashable:
        """Equal for steps that cost the same."""
        return self.name

    def __str__(self) -> str:
        values = ", ".join(
            f"{field.name}={getattr(self, field.name):.4g}" for field in fields(self)
        )
        return f"{self.name} {values}".strip()
