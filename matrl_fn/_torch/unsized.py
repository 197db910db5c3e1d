"""An empty tensor into which torch.distributed.checkpoint can load one of any size.

That loader fills a state dict in place, so it needs the shapes beforehand, which a module that is
not yet fitted cannot know. The only time that it tells them is when it compares them with these.
"""

from typing import Any

import torch
from torch import Tensor


class _OpenSize:
    """The size of an empty tensor, which takes on any other that it is tested against."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor

    def __eq__(self, size: object) -> bool:
        return self._tensor.shape == size

    def __ne__(self, size: Any) -> bool:
        self._tensor.resize_(size)
        return False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._tensor.shape, name)

    def __getitem__(self, index: Any) -> Any:
        return self._tensor.shape[index]

    def __len__(self) -> int:
        return self._tensor.ndim

    def __reduce__(self) -> Any:
        return torch.Size, (tuple(self._tensor.shape),)


class Unsized(Tensor):
    """In all else it is a plain tensor, and it is copied and saved as one."""

    # As for a parameter, operations on it give plain tensors.
    __torch_function__: Any = torch.nn.Parameter.__torch_function__

    def size(self, *dim: Any, **options: Any) -> Any:
        return super().size(*dim, **options) if dim or options or self.numel() else _OpenSize(self)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()
