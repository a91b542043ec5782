"""The few collectives that a sharded fit needs. With no process group each is the identity.

Values may be on any device. They travel on the one that the backend takes, and come back.
"""

import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

T = TypeVar("T")
Numbers = TypeVar("Numbers", Tensor, np.ndarray, int, float)


class Group:
    """A process group, or a single process. Every rank must make the same calls, in one order."""

    def __init__(self, process_group: "dist.ProcessGroup | None" = None) -> None:
        if process_group is not None and not isinstance(process_group, dist.ProcessGroup):
            raise TypeError(
                "process_group must be a torch.distributed group that this rank belongs to, "
                f"such as torch.distributed.group.WORLD, got {process_group!r}."
            )
        self.handle = process_group
        self.size = 1 if process_group is None else dist.get_world_size(process_group)
        self.rank = 0 if process_group is None else dist.get_rank(process_group)

    @property
    def _device(self) -> torch.device:
        """NCCL takes only tensors on this rank's GPU. Ranks choose alike, wherever data are."""
        kinds = [pair.split(":")[0] for pair in dist.get_backend_config(self.handle).split(",")]
        if "cpu" in kinds:
            return torch.device("cpu")
        bound = getattr(self.handle, "bound_device_id", None)
        return bound or torch.device(kinds[0], torch.get_device_module(kinds[0]).current_device())

    def sum(self, value: Numbers) -> Numbers:
        """Of a tensor, an array or a number, with one shape and dtype on every rank."""
        return self._reduce(value, "SUM")

    def max(self, value: Numbers) -> Numbers:
        """Elementwise, over the ranks."""
        return self._reduce(value, "MAX")

    def _reduce(self, value: Any, operation: str) -> Any:
        if self.size == 1:
            return value
        if not isinstance(value, Tensor):
            array = self._reduce(torch.from_numpy(np.array(value, order="C")), operation).numpy()
            return array if isinstance(value, np.ndarray) else array.item()
        sent = value.detach().clone(memory_format=torch.contiguous_format).to(self._device)
        dist.all_reduce(sent, getattr(dist.ReduceOp, operation), self.handle)
        return sent.to(value.device)

    def collect(self, value: T) -> list[T]:
        """Every rank's Python value, in rank order. Tensors in it are placed as in `agree`."""
        if self.size == 1:
            return [value]
        message, devices = _pack(value)
        own = np.arange(self.size) == self.rank
        lengths = self.sum(own * len(message))
        return [
            _unpack(self._broadcast(message, int(length), rank), devices)
            for rank, length in enumerate(lengths)
        ]

    def agree(self, value: T) -> T:
        """The first rank's value, since linear algebra may round differently on each machine.

        Each tensor in it goes to the device of its counterpart on this rank, or else to the CPU.
        """
        if self.size == 1:
            return value
        message, devices = _pack(value)
        length = self.sum(len(message) if self.rank == 0 else 0)
        return _unpack(self._broadcast(message, length, 0), devices)

    def _broadcast(self, message: bytes, length: int, rank: int) -> bytes:
        content = bytearray(message if rank == self.rank else length)
        sent = torch.frombuffer(content, dtype=torch.uint8).to(self._device)
        dist.broadcast(sent, dist.get_global_rank(self.handle, rank), self.handle)  # type: ignore[arg-type]
        return sent.to("cpu").numpy().tobytes()

    def concatenate(self, rows: Tensor) -> Tensor:
        """Every rank's rows (N_r, ...), in rank order."""
        return rows if self.size == 1 else torch.cat(self.collect(rows))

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


def _pack(value: Any) -> tuple[bytes, list[torch.device]]:
    """A plain pickle would name the sender's GPU, and hold all of the storage behind a view."""
    tensors: list[Tensor] = []

    class Packer(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, Tensor):
                return None
            tensors.append(part)
            return len(tensors) - 1

    Packer(outline := io.BytesIO()).dump(value)
    copies = [_like(x, x.detach().to("cpu").clone()) for x in tensors]
    return pickle.dumps((outline.getvalue(), copies)), [x.device for x in tensors]


def _unpack(message: bytes, devices: list[torch.device]) -> Any:
    outline, tensors = pickle.loads(message)
    if len(tensors) == len(devices):
        tensors = [_like(x, x.to(device)) for x, device in zip(tensors, devices, strict=True)]

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, index: int) -> Tensor:
            return tensors[index]

    return Unpacker(io.BytesIO(outline)).load()


def _like(old: Tensor, new: Tensor) -> Tensor:
    return nn.Parameter(new, old.requires_grad) if isinstance(old, nn.Parameter) else new


ALONE = Group()
