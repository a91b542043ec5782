"""A flow as a module: the tensors that a fit leaves, and how coefficients fold into them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsec.flow.flow import Flow
from torchsec.flow.folding import forget_fold, kept_fold
from torchsec.flow.hold import Hold, tangent_frame
from torchsec.flow.rates import Rates
from torchsec.flow.rounding import state_dtype
from torchsec.flow.solves import SAFE_GROWTH, Solvable, Solve, current_solve
from torchsec.flow.stored import StoredTerms
from torchsec.flow.tangency import Tangency
from torchsec.geometry import manifold
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.frame import Frame
from torchsec.geometry.invariants.functions import Functions
from torchsec.geometry.invariants.module import Invariants
from torchsec.report import FitReport
from torchsec.storage.state import FittedModule
from torchsec.support.errors import NotFittedError
from torchsec.tensors.arrays import CPU, has_float64, plain_tensors
from torchsec.tensors.precision import precisely


class FlowModule(FittedModule, Solvable):
    """The state of an SEC field, and the `Flow` that it stands for now.

    Args:
        trainable: Whether `coefficients` is a parameter, or else a buffer.
    """

    coefficients: Tensor  # the trend's rows, then the frame's
    folded: Tensor  # the coefficients that `table` and the trend stand for
    table: Tensor
    posterior: Tensor
    report: FitReport | None

    def __init__(self, trainable: bool) -> None:
        super().__init__()
        if not isinstance(trainable, bool):
            raise TypeError(f"trainable must be True or False, got {trainable!r}.")
        self._trainable = trainable
        self._rates: Rates | None = None
        self.basis, self.frame, self.terms = DiffusionBasis(), Frame(), StoredTerms()
        self.invariants = Invariants()
        self._declare("folded", "table", "posterior")
        if trainable:
            self.coefficients = nn.Parameter(torch.empty(0))
        else:
            self._declare("coefficients")

    @property
    def trainable(self) -> bool:
        """Whether `coefficients` is a parameter, which an optimiser can train."""
        return self._trainable

    @property
    def is_fitted(self) -> bool:
        """Whether a fit, or a loaded state, has given it a field."""
        return self._rates is not None

    def _fitted_rates(self) -> Rates:
        if self._rates is None:
            raise NotFittedError(
                "This field is not fitted. Call fit or fit_trajectories, or load a state dict."
            )
        return self._rates

    def _like(self) -> Tensor:
        self._fitted_rates()
        return self.basis.centre

    def _refolded(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The table and the trend of the coefficients as they are now."""
        # Only the change goes through the frame, so the float64 fit keeps its precision.
        change, trend = (self.coefficients - self.folded).to(dtype), self.terms.trend.to(dtype)
        moved = precisely(lambda x: self.frame.table(self.basis, x), change[len(trend) :])
        if len(trend):
            trend = trend + precisely(self._trend_change, change[: len(trend), : trend.shape[1]])
        return self.table.to(dtype) + moved, trend

    def _trend_change(self, change: Tensor) -> Tensor:
        dtype = change.dtype
        moved = change * self.terms.amplitudes.to(dtype)
        if self.basis.tangents.shape[2]:  # a field with a trend is flat: one span serves all
            span, scales = self.basis.tangents[0].to(dtype), self.basis.scales.to(dtype)
            moved = moved / scales @ span @ span.T * scales
        return moved

    def _flow(self, dtype: torch.dtype) -> Flow:
        """On the field's device, or on the CPU for float64 if the device has none."""
        rates, terms = self._fitted_rates(), self.terms
        if dtype is torch.float64 and not has_float64(self.table.device):
            return self._flow(torch.float32).to(torch.empty(0, dtype=dtype, device=CPU))
        if self._trainable:
            table, trend = kept_fold(self, dtype) or self._refolded(dtype)
        else:
            table, trend = self.table.to(dtype), terms.trend.to(dtype)
        return Flow.of(self.basis, table, rates, terms.plain(), trend, self._held_to(table))

    def _ready_flow(self, rates: Rates, table: Tensor) -> Flow:
        """`_flow` in the table's dtype, without attribute lookups."""
        modules: Any = self._modules
        terms = modules["terms"]
        trend, held = terms._buffers["trend"], self._held_to(table)
        if self._trainable:
            table, trend = kept_fold(self, table.dtype) or self._refolded(table.dtype)
        return Flow.of(modules["basis"], table, rates, terms.plain(), trend, held)

    def _called(self, flow: Flow, rows: Tensor) -> Flow:
        """The flow for a call of the module at these rows. Use its `velocity` alone."""
        if (solve := current_solve()) is not None and solve.backward:
            flow = self._backward(flow, rows, solve)
        return flow if flow.hold is None else flow._replace(hold=self._quick(flow.hold))

    def _quick(self, hold: Hold) -> Any:
        """Its compiled twin, where there is one."""
        invariants: Any = self._modules["invariants"]
        return hold if hold.found.bias.shape[0] else Tangency(invariants, hold.rate, 0.0, True)

    def _backward(self, flow: Flow, rows: Tensor, solve: Solve) -> Flow:
        """In a long solve backward in time, the pull is turned round."""
        basis, hold = self.basis, flow.hold
        if solve.fresh and flow.recall * solve.duration > SAFE_GROWTH:
            solve.fresh = False  # later stages of a step are only trials
            if (manifold.pull(basis, rows.detach().reshape(-1, rows.shape[-1]))[2] > 0.5).any():
                solve.warn(
                    "This solve runs backward in time and has left the data, where errors grow "
                    "fast. Solve over a shorter time, or solve field.reversed() forward."
                )
        restoring = hold.rate if hold is not None and hold.found.n_constraints else 0.0
        if not solve.turns_pull(max(flow.attraction * bool(basis.tangents.shape[2]), restoring)):
            return flow
        pull = 2 * flow.attraction * basis.embedding.to(flow.table.dtype)
        table = flow.table - pad(pull, (0, flow.table.shape[1] - pull.shape[1]))
        hold = hold and hold._replace(rate=-hold.rate)
        return flow._replace(table=table, attraction=-flow.attraction, hold=hold)

    def _constrained(self) -> bool:
        """Whether its manifold is that of its invariants, and not of its basis."""
        return self._fitted_rates().restoring is not None and self.invariants.n_constraints > 0

    def _tangent_frame(self, rows: Tensor, scaled: bool = False) -> Tensor:
        """Orthonormal columns (B, d, m) along the manifold."""
        found = self._held_to(rows)
        frame = partial(tangent_frame, hold=found and Hold(found), scaled=scaled)
        return manifold.bounded(self.basis, frame)(rows)

    def _tangent_part(self, y: Tensor, vectors: Tensor) -> Tensor:
        """The part of vectors (..., d) that keeps the field's geometry, and 0 beyond the data."""
        along = manifold.tangent_part(self.basis, y, vectors, fade=True)
        if (found := self._held_to(along)) is None:
            return along
        rows, flat = (x.reshape(-1, x.shape[-1]) for x in (y.to(along.dtype), along))
        return precisely(
            lambda x: self._quick(Hold(found.to(x))).velocity(x, flat.to(x.dtype)), rows, flat
        ).view_as(along)

    def _held_to(self, like: Tensor) -> Functions | None:
        """The invariants that the field is projected on. A manifold's field keeps them unaided."""
        return None if self._fitted_rates().restoring is None else self.invariants._plain(like)

    def _assign(self, **tensors: Tensor) -> None:
        forget_fold(self)
        super()._assign(**tensors)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Casts leave a field in float64 if float32 cannot hold it."""
        forget_fold(self)
        table = self.table
        if self._rates is not None and table.dtype is torch.float64 and not table.is_meta:
            target = fn(table.new_empty(0))
            if target.dtype is not torch.float64:
                with plain_tensors(table.device):
                    flow = self._flow(torch.float64)
                if state_dtype(flow, self._rates, self.report, target.device) is torch.float64:
                    return super()._apply(lambda x: x.to(target.device), recurse)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local: Any, *args: Any) -> None:
        # A state is loaded whole, and `hooks.fold_loaded` then casts it as the field was.
        new = state_dict.get(prefix + "table")
        if self.is_fitted and isinstance(new, Tensor) and not local.get("assign_to_params_buffers"):
            self._dtype_before_load = self.table.dtype
            if new.dtype is torch.float64 and has_float64(self.table.device):
                self.double()
        super()._load_from_state_dict(state_dict, prefix, local, *args)

    def _reverse(self) -> None:
        pull = 2 * self._fitted_rates().attraction * self.basis.embedding
        table = -self.table
        table[:, : pull.shape[1]] += pull
        self._assign(table=table, coefficients=-self.coefficients, folded=-self.folded)
        self.terms._assign(trend=-self.terms.trend)
