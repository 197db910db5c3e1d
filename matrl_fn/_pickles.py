"""Lets pickles from release 0.1 open. A pickled PinnedPlan names modules that have moved."""

import sys
from collections import namedtuple
from types import ModuleType

from matrl_schedules.backends import kernels
from matrl_schedules.steps import paper, program

_request = ModuleType("matrl_fn._request")
vars(_request)["Request"] = namedtuple("Request", "function tol damping pseudo keep grad plan")

sys.modules.update(
    {
        "matrl_fn._request": _request,
        "matrl_schedules.kernels": kernels,
        "matrl_schedules.paper_steps": paper,
        "matrl_schedules.program": program,
    }
)
