"""The start of a forecast by a field of format version 2, which has no model of its noise.

Saved fields must give the forecasts that they gave, so this filter stays as it is.
"""

import numpy as np
import torch
from torch import Tensor

from torchsec.coordinates import Chain
from torchsec.flow.compiled import Integrator
from torchsec.flow.signal import Signal
from torchsec.forecasting.forecaster import Forecaster
from torchsec.forecasting.start import History, guessed_state, own_variance

# The filter reads four times its memory, within these limits.
MIN_ROWS, MAX_ROWS = 24, 160
# A row this many deviations from its prediction is a spike, or the orbit has been lost.
SURPRISE = 6.0
MAX_STEPS = 500


def rows_wanted(chain: Chain, memory: int, stride: int) -> int:
    least = MIN_ROWS if chain.observer else 0
    return chain.n_past + 1 + (stride * min(max(4 * memory, least), MAX_ROWS) if memory else 0)


def _measured(chain: Chain, history: History, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """What the state is compared with, the readout (n + 1, outputs), and the noise's variance."""
    if chain.observer:
        outputs = chain.observer.outputs(history.rows)
        return outputs, chain.observer.readout(outputs), noise.square().expand(len(outputs), -1)
    outputs = chain(history.rows)
    variance = noise.square().expand(len(outputs), -1)
    variance = own_variance(outputs.detach(), variance)
    outputs = torch.nn.functional.pad(outputs, (0, 0, chain.n_past, 0))
    return outputs, torch.eye(len(noise) + 1, len(noise), dtype=noise.dtype), variance


def released_start(
    flow: Integrator, chain: Chain, known: Forecaster, history: History, memory: int
) -> Tensor:
    """The state, (B, n), at the last row.

    The field is taken to stray by `deviation / memory` a row. Gradients reach the rows through
    the filter's gains.
    """
    last = history.rows.shape[1] - 1
    # A short history is shared between the first guess and the filter.
    halfway = min(chain.n_past, (last + 1 + chain.dead_rows) // 2, last)
    earliest = halfway if chain.observer else chain.n_past
    count = (rows_wanted(chain, memory, known.stride) - chain.n_past - 1) // known.stride
    first = last - known.stride * min(count, (last - earliest) // known.stride)
    state, unknown = guessed_state(chain, history, first, flow)
    if first == last:
        return state
    noise, deviation = (x.cpu().double() for x in (known.noise, known.deviation))
    outputs, readout, variance = _measured(chain, history, noise)
    doubt = torch.diag(deviation.square())
    covariance, suspect = doubt + unknown, torch.zeros(len(state), dtype=torch.bool)
    for row in range(first + known.stride, last + 1, known.stride):
        ends, signal = np.array([row - known.stride, row]), None
        if history.inputs is not None:
            signal = Signal(history.inputs[:, ends - chain.dead_rows], history.held)
        orbits = flow.linearise(state, history.times[:, ends], signal, most_steps=MAX_STEPS)
        moved, carried = (torch.from_numpy(x[:, 1]) for x in (orbits.states, orbits.carried))
        failed, moved = moved.isnan().any(1), moved.nan_to_num(0.0)
        state = moved + (carried @ (state - state.detach())[:, :, None])[:, :, 0]
        covariance = carried @ covariance @ carried.mT + doubt / memory**2

        seen = outputs[:, row].isfinite()
        misfit = torch.where(seen, outputs[:, row] - state @ readout[:-1] - readout[-1], 0.0)
        sensor = readout[:-1].T * seen[:, :, None]
        shared = sensor @ covariance
        inverse = torch.linalg.inv_ex(shared @ sensor.mT + variance.diag_embed())[0].nan_to_num(0.0)
        weighted = (inverse @ misfit[:, :, None])[:, :, 0]
        odd = failed | ~((weighted * misfit).mean(1) <= SURPRISE**2)
        shared = shared * ~odd[:, None, None]
        state = state + (weighted[:, None] @ shared)[:, 0]
        covariance = covariance - shared.mT @ inverse @ shared
        covariance = (covariance + covariance.mT) / 2
        # One odd row is passed over. A second, or the last, is believed.
        lost, suspect = failed | (odd & (suspect | (row == last))), odd
        if lost.any():
            guess, unknown = guessed_state(chain, history, row, flow)
            state = torch.where(lost[:, None], guess, state)
            covariance = torch.where(lost[:, None, None], doubt + unknown, covariance)
    return state
