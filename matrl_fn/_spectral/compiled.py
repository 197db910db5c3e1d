"""Imported only while compiling, for the reasons given in matrl_fn/_torch/compiled.py."""

import torch

from matrl_fn._spectral import expansion

expand = torch.compiler.allow_in_graph(expansion.expansion)
