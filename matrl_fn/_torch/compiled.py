"""Imported only while compiling, because `allow_in_graph` loads the compiler.

Dynamo cannot trace a Function that has a `jvp`; the stages after it can.
"""

import torch

from matrl_fn._torch import autograd

apply = torch.compiler.allow_in_graph(autograd.apply)
