"""Gives a recomputation in the backward pass the settings that its forward pass had.

Activation checkpointing runs a forward pass again, perhaps after its `config` block has ended, and
on an accelerator in a thread of autograd's. Autograd numbers the nodes that a thread makes. So a
block is remembered by the numbers that it spanned, and found again by the node that is running.
"""

import collections
import math
import sys
import threading
from dataclasses import dataclass
from types import FrameType
from typing import Any

from matrl_schedules.torch_internals import next_node_number, running_node_number

# A backward pass soon follows its forward pass, so only the latest blocks are remembered.
_REMEMBERED = 256


@dataclass
class Span:
    settings: dict[str, Any]
    thread: int
    start: int
    stop: float = math.inf

    def close(self) -> None:
        self.stop = next_node_number()
        if self.stop == self.start and spans and spans[-1] is self:
            spans.pop()  # it made no node


spans: collections.deque[Span] = collections.deque(maxlen=_REMEMBERED)


def opened(settings: dict[str, Any]) -> Span:
    span = Span(settings, threading.get_ident(), next_node_number())
    # A block inside a checkpoint runs again by itself, and must not reach the calls beside it.
    if not _is_in_checkpoint():
        spans.append(span)
    return span


def _is_in_checkpoint() -> bool:
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__") != "torch.utils.checkpoint":
        frame = frame.f_back
    return frame is not None


def is_backward() -> bool:
    return running_node_number() is not None


def settings() -> dict[str, Any]:
    """Those under which the running node was made. Outside a backward pass there are none."""
    if (number := running_node_number()) is None:
        return {}
    # A thread that Python did not start is autograd's, and runs the nodes of any other.
    own = threading.current_thread()
    is_autograds = isinstance(own, threading._DummyThread)
    for span in reversed(tuple(spans)):
        if span.start <= number < span.stop and (is_autograds or span.thread == own.ident):
            return span.settings
    return {}
