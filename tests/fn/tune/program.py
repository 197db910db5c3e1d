"""A user's program, for `run` to record. It prints its counts."""

import json
import sys

import torch

import matrl_fn

torch.manual_seed(int(sys.argv[sys.argv.index("--seed") + 1]))
images = torch.rand(400, 3, 4, 4).half()
inputs = matrl_fn.nn.ZCAWhitening(eps=0.1).fit(images)(images).float()

sizes = [(3, 8), (8, 8), (8, 8)]
model = torch.nn.Sequential(*(torch.nn.Conv2d(*size, 3, padding=1, bias=False) for size in sizes))
optimizer, factor = matrl_fn.optim.Muon(model.parameters(), lr=0.02), 0
for batch in inputs.split(40):
    optimizer.zero_grad()
    features = model(batch)
    features.sin().mean().backward()
    optimizer.step()
    G = model[1].weight.grad.flatten(1)
    factor = 0.9 * factor + G.mT @ G
    matrl_fn.inv_root(factor, 4, damping=1e-2 * factor.trace())
    matrl_fn.inv(features.detach().flatten(1).mT.cov(), pseudo=True)
print(json.dumps(matrl_fn.stats()))
