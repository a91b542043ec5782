"""The few collectives that a sharded fit needs. With no process group each is the identity."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


class Group:
    def __init__(self, process_group: "dist.ProcessGroup | None" = None) -> None:
        if process_group is not None and not isinstance(process_group, dist.ProcessGroup):
            raise TypeError(
                "process_group must be a torch.distributed group that this rank belongs to, "
                f"such as torch.distributed.group.WORLD, got {process_group!r}."
            )
        self.handle = process_group
        self.size = 1 if process_group is None else dist.get_world_size(process_group)

    def sum(self, value: Tensor) -> Tensor:
        return self._reduce(value, "SUM")

    def max(self, value: Tensor) -> Tensor:
        return self._reduce(value, "MAX")

    def _reduce(self, value: Tensor, operation: str) -> Tensor:
        if self.size > 1:
            value = value.clone(memory_format=torch.contiguous_format)
            dist.all_reduce(value, getattr(dist.ReduceOp, operation), self.handle)
        return value

    def collect(self, value: T) -> list[T]:
        """Every rank's small Python value, in rank order."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value, self.handle)
        return values

    def agree(self, value: T) -> T:
        """The first rank's value, since linear algebra may round differently on each machine."""
        if self.size == 1:
            return value
        box = [value.cpu() if isinstance(value, Tensor) else value]
        dist.broadcast_object_list(box, dist.get_process_group_ranks(self.handle)[0], self.handle)
        return box[0].to(value.device) if isinstance(value, Tensor) else box[0]  # type: ignore

    def concatenate(self, rows: Tensor) -> Tensor:
        if self.size == 1:
            return rows
        return torch.cat(self.collect(rows.cpu().clone())).to(rows.device)

    @contextmanager
    def raising_together(self) -> Iterator[None]:
        """Raise on every rank if the block, which holds no collective, raised on any."""
        try:
            yield
        except Exception as error:
            self.collect(f"{type(error).__name__}: {error}")
            raise
        for rank, message in enumerate(self.collect("")):
            if message:
                raise ValueError(f"The fit failed on rank {rank}. {message}")


ALONE = Group()
