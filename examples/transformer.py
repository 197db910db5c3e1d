"""A whole transformer on one optimizer: Muon for its matrices, and AdamW for the rest.

It reads the help that ships with Python, as bytes.
"""

from pydoc_data.topics import topics

import torch
from torch import nn

from matrl_fn.optim import Muon

CONTEXT, BATCH, HEADS = 64, 16, 4
MUON_LR, ADAMW_LR = 0.02, 3e-3
TEXT = torch.tensor(list("".join(topics.values()).encode()))
TRAINING, HELD_OUT = TEXT.tensor_split([len(TEXT) * 9 // 10])


class Transformer(nn.Module):
    def __init__(self, width, depth):
        super().__init__()
        self.tokens, self.places = nn.Embedding(256, width), nn.Embedding(CONTEXT, width)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(
                width, HEADS, 4 * width, 0.0, batch_first=True, norm_first=True
            )
            for _ in range(depth)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 256))

    def forward(self, text, count, generator):
        """The loss on `count` random windows."""
        starts = torch.randint(len(text) - CONTEXT - 1, (count, 1), generator=generator)
        device = self.places.weight.device
        windows = text[starts + torch.arange(CONTEXT + 1)].to(device)
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT, device)
        hidden = self.tokens(windows[:, :-1]) + self.places.weight
        for block in self.blocks:
            hidden = block(hidden, mask, is_causal=True)
        return nn.functional.cross_entropy(self.head(hidden).mT, windows[:, 1:])

    def kinds_of_parameters(self):
        """The fused QKV weights, the other hidden matrices, and all the rest. Each has its name."""
        fused, matrices, rest = kinds = [], [], []
        for name, p in self.named_parameters():
            is_hidden = name.startswith("blocks") and p.ndim == 2
            (fused if "in_proj_weight" in name else matrices if is_hidden else rest).append(
                (name, p)
            )
        return kinds


def one_optimizer(model):
    fused, matrices, rest = model.kinds_of_parameters()
    width = model.places.embedding_dim
    groups = [
        {"params": fused, "split_sizes": (width, width, width)},
        {"params": matrices},
        {"params": rest, "use_muon": False, "lr": ADAMW_LR, "weight_decay": 0.01, "eps": 1e-8},
    ]
    return Muon(groups, lr=MUON_LR)


def train(model, optimizers, steps, seed):
    """Yields the held-out loss every 20 steps. The rates fall to 0 over the second half."""
    generator, fall = torch.Generator().manual_seed(seed), lambda step: min(1, 2 - 2 * step / steps)
    schedulers = [torch.optim.lr_scheduler.LambdaLR(each, fall) for each in optimizers]
    for step in range(1, steps + 1):
        model.zero_grad()
        model(TRAINING, BATCH, generator).backward()
        for each in (*optimizers, *schedulers):
            each.step()
        if step % 20 == 0:
            with torch.no_grad():
                loss = float(model(HELD_OUT, 64, torch.Generator().manual_seed(0)))
            yield loss


def main(width=128, steps=200):
    torch.manual_seed(0)
    model, losses = Transformer(width, depth=2), []
    for loss in train(model, [one_optimizer(model)], steps, seed=0):
        losses.append(loss)
        print(f"step {20 * len(losses)}: held-out loss {loss:.3f}")
    return losses


if __name__ == "__main__":
    main()
