"""The invariants that a fit finds or is given, and whether a model keeps them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsec.fitting.regression.model import Model
from torchsec.fitting.result import FieldState
from torchsec.fitting.settings import Settings
from torchsec.flow.hold import Hold
from torchsec.geometry.dimension import linear_rank
from torchsec.geometry.invariants.data import States
from torchsec.geometry.invariants.module import Invariants
from torchsec.support.group import Group
from torchsec.tensors.arrays import CPU, MIN_POINTS, Array, plain_tensors

# The pull to the constraints, per standard deviation travelled. With exact tangency it has only a
# start's noise and the solver's error to undo, and it repels backward in time.
RESTORING = 0.25


@dataclass(frozen=True)
class Geometry:
    """What the states obey. `hold` is None if there is nothing to project a field on."""

    invariants: Invariants  # in float64, on the CPU
    hold: Hold | None = None  # its rate is per standard deviation travelled
    given: bool = False  # by the user, so that every candidate has to keep them

    @classmethod
    def none(cls, n_columns: int, reason: str) -> "Geometry":
        return cls(Invariants._none(n_columns, f"not searched: {reason}"))

    @classmethod
    def of(
        cls, rows: Array, lengths: Tensor | None, probes: Tensor, settings: Settings, group: Group
    ) -> "Geometry":
        """From rows (N, d) with their noise: points, or runs of these `lengths`.

        `probes` are states as the regression has them, the same on every rank.
        """
        wanted, width = settings.invariants, probes.shape[1]
        if wanted is False:
            return cls.none(width, "invariants=False")
        with plain_tensors(CPU):
            if given := isinstance(wanted, Invariants):
                found = wanted._compilable(probes.cpu())
            elif group.sum(len(rows)) < MIN_POINTS:
                return cls.none(width, "too few rows are complete")
            else:
                counts = torch.tensor([len(rows)]) if lengths is None else lengths
                states = States(rows, counts, lengths is not None, None, CPU, torch.float64)
                found = Invariants()._learn(states, group)
        dimension, fixed = width - found.n_constraints, settings.basis.manifold_dim
        curved = group.agree(dimension < linear_rank(probes / found.scales.to(probes.device)))
        # A field lies in the flat span of its data unaided. A dimension that the user fixed stands.
        needed = (curved or found.n_conserved) and fixed in (None, dimension)
        if not (needed or (given and len(found.noise))):
            return cls(found)
        return cls(found, Hold(found._plain(probes), RESTORING), given)

    @property
    def dimension(self) -> int:
        """That of the constraints' manifold."""
        return len(self.invariants.centre) - self.invariants.n_constraints

    def kept_by(self, model: Model) -> bool:
        """By projection, or by a diffusion manifold or a flat span that is as thin."""
        thin = model.basis.manifold_dim <= self.dimension and not self.invariants.n_conserved
        return model.hold is not None or thin

    def recorded(self, state: FieldState, kept: bool) -> FieldState:
        """With the invariants, if the field keeps them, and what the report says of them."""
        found, report = self.invariants, state.report
        if not kept and len(found.noise):
            note = f"{found._scope}; the field does not keep the {sum(found._ranks)} found"
            found = Invariants._none(len(state.basis.centre), note)
        elif len(found.centre) != len(state.basis.centre):
            found = Invariants._none(len(state.basis.centre), f"in the columns, {found._scope}")
        report = replace(
            report,
            manifold_dim=min(report.manifold_dim, len(found.centre) - found.n_constraints),
            n_constraints=found.n_constraints,
            n_conserved=found.n_conserved,
            invariant_search=found._scope,
        )
        return replace(state, invariants=found, report=report)
