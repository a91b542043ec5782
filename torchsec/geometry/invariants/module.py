"""Invariants as a module: the fitted state, and thin methods that hand the work on."""

import copy
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsec.geometry.invariants import data, functions, given, search
from torchsec.geometry.invariants.families import Block, assemble
from torchsec.geometry.invariants.formulas import formulas
from torchsec.geometry.invariants.functions import Functions
from torchsec.geometry.invariants.normals import Normals, normals_of
from torchsec.geometry.projection import orthonormalize
from torchsec.storage import files
from torchsec.storage.state import FittedModule, decode_json, encode_json
from torchsec.support.errors import NotFittedError
from torchsec.support.group import Group
from torchsec.tensors.arrays import CPU, MIN_POINTS, cast_like, plain_tensors
from torchsec.tensors.evaluation import evaluate, in_chunks

_FORMAT = "torchsec.Invariants"
_TENSORS = Functions._fields[:9]
# A step is shorter than a standard deviation, and the last few converge quadratically.
_NEWTON_STEPS = 16
# The most by which a stand-in for given functions may be off, as a share of their gradients.
_CLOSE = 0.02


@dataclass(frozen=True)
class Facts:
    split: int  # how many of the functions are constraints
    n_constraints: int
    n_conserved: int
    names: list[str] | None
    degrees: list[int] | None  # the highest searched, for each kind; None for given functions
    note: str | None = None  # where they came from, if not from a search of these data


def _without_kernel(saved: Callable[[str], Any], prefix: str = "") -> dict[str, Tensor]:
    """The buffers that format version 3 lacked."""
    centre, noise = saved("centre"), saved("noise")
    if centre is None or noise is None:
        return {}
    shapes = {"keys": (len(centre), 0), "bias": (0,), "table": (0, len(noise))}
    return {prefix + name: centre.new_zeros(shape) for name, shape in shapes.items()}


class Invariants(FittedModule):
    """The constraints and conserved quantities that data obey, found with no model of the flow.

    Use them to hold a network to the data's geometry, with `ConstrainedField`.

    A constraint is 0 on all the data. A conserved quantity is constant along each run, at a level
    of that run's own. Both are sought among polynomials, and conserved quantities also among
    diffusion eigenfunctions. They are kept only if held-out rows confirm them. Printing the
    module shows their formulas, and how far the search went.

    Args:
        constraints: Known constraints: a function of one state (d,) that gives a tensor () or
            (k,), in operations that `torch.func` can differentiate and batch.
        conserved: Known conserved quantities, likewise. With either function nothing is
            searched for, and `fit` only measures the columns' scales and counts.

    Raises:
        TypeError: If one of them is not callable.

    Examples:
        >>> import torch
        >>> from torchsec import Invariants, datasets
        >>> invariants = Invariants().fit(datasets.Circle().sample(200).points)
        >>> invariants.n_constraints
        1
        >>> print(invariants.project(torch.tensor([0.9, 1.2])))
        tensor([0.6000, 0.8000])
    """

    centre: Tensor
    scales: Tensor
    factors: Tensor
    coefficients: Tensor
    derivatives: Tensor
    noise: Tensor
    keys: Tensor
    bias: Tensor
    table: Tensor
    lengths: Tensor  # of the given functions' gradients

    def __init__(
        self, *, constraints: given.Function | None = None, conserved: given.Function | None = None
    ) -> None:
        super().__init__()
        for name, function in (("constraints", constraints), ("conserved", conserved)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function of the state, got {function!r}.")
        self._constraints, self._conserved = constraints, conserved
        self._known: Facts | None = None
        self._declare(*_TENSORS, "lengths")

    def fit(
        self, states: Any, *, process_group: "torch.distributed.ProcessGroup | None" = None
    ) -> "Invariants":
        """Find the invariants of some states. A failure leaves the module as it was.

        Args:
            states: Points (N, d) or a DataFrame, which show constraints. Or runs, (B, T, d) or a
                list of (T_i, d), of which three or more also show conserved quantities.
            process_group: Every rank passes its own points or runs, and ends with the same module.

        Returns:
            This module, on the states' device, in float64 or for narrower states float32.

        Raises:
            ValueError: If the states are misshapen, not finite, too few or all equal, or a given
                function has no finite gradient on them.
            TooLargeError: If the search would pass the memory limit.
        """
        group = Group(process_group)
        with plain_tensors(CPU):
            with group.raising_together():
                read = data.read_states(states)
            layouts = group.collect((read.table.shape[1], read.ordered, read.names))
            if any(layout != layouts[0] for layout in layouts):
                raise ValueError("The ranks must all pass points or all runs, in the same columns.")
            if (count := group.sum(len(read.table))) < MIN_POINTS:
                raise ValueError(f"states needs at least {MIN_POINTS} rows, got {count}.")
            return self._learn(read, group)

    def _learn(self, read: data.States, group: Group) -> "Invariants":
        like = torch.empty(0, dtype=read.dtype, device=read.device)
        (centre, scales), sample = data.standardization(read, group), data.draw_sample(read, group)
        if self._functions:
            found, degrees = assemble([], centre, scales), None
            rows = sample.rows[:: len(sample.rows) // 1000 + 1]
            with group.raising_together():
                arguments = cast_like(rows, like), cast_like(scales, like)
                measured = given.measure(self._constraints, self._conserved, *arguments)
            lengths, counts = group.agree(measured)
        else:
            found, lengths = search.find_invariants(read, sample, centre, scales, group), centre[:0]
            degrees = [max(search.degrees(sample, kind), default=0) for kind in (False, True)]
            counts = found.split, found.n_constraints, found.n_conserved
        facts = Facts(*counts, read.names, degrees)
        return self._become(found.to(like), facts, functions.placed(lengths, like))

    def _become(self, found: Functions, facts: Facts, lengths: Tensor) -> "Invariants":
        tensors = {name: getattr(found, name).contiguous() for name in _TENSORS}
        self._assign(**tensors, lengths=lengths)
        self._known = facts
        return self

    @classmethod
    def _of(cls, found: Functions, note: str, names: list[str] | None = None) -> "Invariants":
        counts = found.split, found.n_constraints, found.n_conserved
        return cls()._become(found, Facts(*counts, names, [], note), found.centre[:0].clone())

    @classmethod
    def _none(cls, n_columns: int, note: str) -> "Invariants":
        zeros = torch.zeros(n_columns, dtype=torch.float64, device=CPU)
        return cls._of(assemble([], zeros, zeros + 1), note)

    def _compilable(self, rows: Tensor) -> "Invariants":
        """A copy in float64 on the CPU. Given functions are approximated around the rows."""
        facts, (count, width) = self._facts, rows.shape
        if width != len(self.centre):
            raise ValueError(
                f"invariants were fitted to {len(self.centre)} columns, but the state has {width}."
            )
        own = copy.deepcopy(self).to(CPU).double()
        if not self._functions:
            return own
        rows = rows[:: count // 2000 + 1]
        x, jets = (rows - own.centre) / own.scales, own._jets(rows) / own.lengths[:, None]
        family, vectors, error = given.approximated(x, jets, search.families(x))
        if not error <= _CLOSE:
            raise ValueError(
                f"The given invariants are too rough for the compiled field: its approximation is "
                f"off by {error:.2g}. Fit with invariants=False, and wrap it in ConstrainedField."
            )
        parts = vectors[:, : facts.split], vectors[:, facts.split :]
        blocks = [
            Block(bool(kind), family, part, 0 * part[0] + error, 0, rank)
            for kind, (part, rank) in enumerate(zip(parts, self._ranks, strict=True))
        ]
        note = f"given as functions, and matched to {error:.1g}"
        return self._of(assemble(blocks, own.centre, own.scales), note, facts.names)

    def _name(self, names: list[str] | None) -> None:
        self._known = replace(self._facts, names=self._facts.names or names)

    @property
    def _ranks(self) -> tuple[int, int]:
        return self.n_constraints, self.n_conserved

    @property
    def _scope(self) -> str:
        """How far the search went, in words."""
        if (facts := self._facts).note or facts.degrees is None:
            return facts.note or "given as functions"
        if len(self.centre) > search.MAX_COLUMNS:
            return f"not searched: over {search.MAX_COLUMNS} columns. Reduce them by PCA"
        kinds = ("constraints", "rows"), ("conserved quantities", "runs or rows")
        return "; ".join(
            f"{kind} searched to degree {degree}" if degree else f"too few {lack} to seek {kind}"
            for (kind, lack), degree in zip(kinds, facts.degrees, strict=True)
        )

    @property
    def n_constraints(self) -> int:
        """How many constraints are independent: the columns less the manifold's dimension."""
        return self._facts.n_constraints

    @property
    def n_conserved(self) -> int:
        """How many conserved quantities are independent of one another and of the constraints."""
        return self._facts.n_conserved

    def forward(self, y: Tensor) -> Tensor:
        """The invariants' values.

        Args:
            y: States, (..., d).

        Returns:
            (..., m): the constraints, then the conserved quantities. Some manifolds need more
            functions than are independent at any one point, so m may exceed the two counts' sum.

        Raises:
            NotFittedError: Before a fit.
            ValueError: If y has other columns than the fit had.
        """
        return evaluate(self._bounded(lambda rows: self._jets(rows)[..., 0]), y, self._like())

    def project(self, y: Tensor) -> Tensor:
        """Move states to the constraints, by Newton's method. Conserved quantities play no part.

        Args:
            y: States (..., d), within a few standard deviations of the data.

        Returns:
            Nearby states that meet the constraints, (..., d).

        Raises:
            NotFittedError: Before a fit.
            ValueError: If y has other columns than the fit had.
        """

        def newton(rows: Tensor) -> Tensor:
            for _ in range(_NEWTON_STEPS if self.n_constraints else 0):
                rows = rows + self._normals(rows, False).step() * self.scales.to(rows.dtype)
            return rows

        return evaluate(self._bounded(newton), y, self._like())

    def tangent_projector(self, y: Tensor) -> Tensor:
        """The orthogonal projector on the constraints' tangent space, in the columns' own units.

        Args:
            y: States, (..., d).

        Returns:
            (..., d, d). Conserved quantities play no part.

        Raises:
            NotFittedError: Before a fit.
            ValueError: If y has other columns than the fit had.
        """

        def projector(rows: Tensor) -> Tensor:
            eye = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
            if not self.n_constraints:
                return eye.expand(len(rows), -1, -1)
            across = self._normals(rows, False).directions / self.scales.to(rows.dtype)
            across = orthonormalize(across.mT)
            return eye - across @ across.mT

        return evaluate(self._bounded(projector), y, self._like())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file. A failure leaves any old file as it was.

        Args:
            path: The file.

        Raises:
            NotFittedError: Before a fit.
            ValueError: If the invariants were given as functions, which a file cannot hold.
        """
        if self._facts.degrees is None:
            raise ValueError(
                "A file cannot hold given functions. Save state_dict(), and load it into "
                "Invariants that have the same functions."
            )
        files.write_model(path, self.state_dict(), {}, _FORMAT)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Invariants":
        """Read a file that `save` wrote. It runs no pickle.

        Args:
            path: The file.

        Returns:
            The invariants, on the CPU.

        Raises:
            ValueError: If the file is damaged, of another kind, or from a newer torchsec.
        """
        state, invariants = files.read_model(path, _FORMAT)[0], cls()
        try:
            invariants.load_state_dict(state)
        except (RuntimeError, ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        return invariants

    @property
    def _facts(self) -> Facts:
        if self._known is None:
            raise NotFittedError("These Invariants are not fitted. Call fit, or load a state dict.")
        return self._known

    @property
    def _functions(self) -> list[given.Function]:
        return [f for f in (self._constraints, self._conserved) if f is not None]

    def _like(self) -> Tensor:
        self._facts  # noqa: B018 - raises before the fit
        return self.centre

    def _plain(self, like: Tensor) -> Functions:
        """What was found, as plain tensors of this dtype and device. Given functions are not."""
        facts = self._facts
        self._settle()
        own: list[Any] = [self._buffers[name] for name in _TENSORS]
        return Functions._make([*own, facts.split, facts.n_constraints, facts.n_conserved]).to(like)

    def _jets(self, rows: Tensor) -> Tensor:
        if self._functions:
            return given.given_jets(self._functions, rows, self.scales.to(rows.dtype))
        return functions.jets(self._plain(rows), rows)

    def _unit_jets(self, rows: Tensor) -> Tensor:
        """With gradients whose root mean square on the data is 1."""
        jets = self._jets(rows)
        return jets / self.lengths.to(rows.dtype)[:, None] if self._facts.degrees is None else jets

    def _normals(self, rows: Tensor, conserved: bool = True) -> Normals:
        facts, jets = self._facts, self._unit_jets(rows)
        return normals_of(jets, facts.split, facts.n_constraints, conserved * facts.n_conserved)

    def _bounded(self, function: given.Function) -> given.Function:
        count = len(self.noise) + len(self.lengths)
        return in_chunks(function, self.factors.numel() + count * len(self.centre))

    def get_extra_state(self) -> Tensor:
        facts = self._known and asdict(self._known)
        return encode_json({"format_version": files.FORMAT_VERSION, "facts": facts})

    def set_extra_state(self, state: Tensor) -> None:
        facts = decode_json(state)["facts"]
        self._known = facts and Facts(**facts)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        """Checks come first, since part of another state would leave neither that nor this."""
        keys = [prefix + name for name in (*self._buffers, "_extra_state")]
        if keys[-1] in state_dict and decode_json(state_dict[keys[-1]]).get("format_version") == 3:
            state_dict.update(_without_kernel(lambda name: state_dict.get(prefix + name), prefix))
        if missing := [key for key in keys if key not in state_dict]:
            if len(missing) < len(keys):
                raise RuntimeError(f"The state dict holds part of some Invariants: no {missing}.")
        else:
            saved = decode_json(state_dict[keys[-1]])
            files.check_version(saved.get("format_version"), "This state dict")
            if saved["facts"] and (saved["facts"]["degrees"] is None) != bool(self._functions):
                raise RuntimeError(
                    "One of the state dict and these Invariants has given functions, and the other "
                    "has none. Make the Invariants with the arguments of those that were saved."
                )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "table" not in self._buffers:
            self._buffers.update(_without_kernel(self._buffers.get))

    def extra_repr(self) -> str:
        if (facts := self._known) is None:
            return "unfitted"
        counts = f"n_constraints={facts.n_constraints}, n_conserved={facts.n_conserved}"
        if facts.degrees is None or self.centre.is_meta:
            return counts
        names = facts.names or [f"y{k}" for k in range(len(self.centre))]
        with plain_tensors(CPU):
            found = self._plain(torch.empty(0, dtype=torch.float64))
            lines = formulas(found, names) if len(found.noise) else []
        return "\n".join([counts, *lines, f"({self._scope})"])
