"""Packs the real matrices that `make test-gpu` times, for a machine with no network: make pack-gpu

Each stream gives its last two. Of a large matrix only the spectrum is kept, so that the pack stays
under 50 MB.
"""

import collections

import torch

from benchmarks.common import ROOT
from benchmarks.streams import STREAMS
from matrl_tuner.paper import distributions

FILE = ROOT / "build" / "gpu-pack" / "matrices.pt"
MOST_ENTRIES = 1 << 20


def packed(stream, A):
    if A.numel() <= MOST_ENTRIES:
        return A.clone()
    is_polar = stream.fn == "polar"
    return tuple(A.shape), (torch.linalg.svdvals if is_polar else torch.linalg.eigvalsh)(A.double())


def unpacked(item, device):
    if isinstance(item, torch.Tensor):
        return item.to(device)
    (rows, columns), values = item
    generator = torch.Generator().manual_seed(0)
    A = distributions.with_spectrum(values, generator)
    if rows != columns:
        A = torch.linalg.qr(torch.randn(rows, columns, generator=generator).double()).Q @ A
    return A.float().to(device)


def main():
    FILE.parent.mkdir(parents=True, exist_ok=True)
    pack = {
        stream.name: [packed(stream, A) for A in collections.deque(stream.matrices(), 2)]
        for stream in STREAMS
    }
    torch.save(pack, FILE)
    print(f"wrote {FILE}")


if __name__ == "__main__":
    main()
