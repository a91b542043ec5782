"""Flows made by hand, for tests that need no fit."""

import numpy as np
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from torchsec.flow.compiled import Integrator
from torchsec.flow.flow import Flow
from torchsec.flow.signal import Signal
from torchsec.flow.terms import Terms, monomials
from torchsec.geometry.projection import BLEND_OFFSET

from helpers import tensor

MANY = {"most_steps": 1e5}


class Case:
    """A random flow, with three orbits whose times are padded to one length."""

    def __init__(self, seed, d, degree, held, anchors, affine, blocks, far):
        self.random = random = np.random.default_rng(seed)
        n, k = 21, len(held)

        def draw(*shape):
            return tensor(random.standard_normal(shape))

        offsets, terms, trend, width = draw(n, d), None, None, d
        if degree >= 0 or k:
            listed = monomials(r := max(d - 1, 1), degree)
            factors = torch.tensor(listed, dtype=torch.long).reshape(-1, max(degree, 1)).T
            n_driven = (len(listed) if affine else min(len(listed), 1)) if k else 0
            units, places = 1 + draw(k).abs(), draw(anchors if k else 0, k)
            terms = Terms(draw(d, r) / 3, factors, draw(k), units, places, n_driven)
            trend, width = draw(terms.n_features, d) / 4, d * (terms.n_blocks if blocks else 1)
        gate = (4 + draw(d, 1).abs(), tensor([BLEND_OFFSET]))
        kernel = draw(d), offsets.T, -offsets.square().sum(1) / 2, offsets
        self.flow = Flow(*kernel, *gate, draw(n, width), 0.4, 1.5, terms, trend)
        self.starts = (self.flow.centre + offsets[:3] / 2).numpy()
        if far:  # one where the blend weight rises, and one where it is 1
            edge = offsets[offsets.norm(dim=1).argmax()]
            self.starts[1:] = self.flow.centre + edge + tensor([[1.8], [30]]) * edge / edge.norm()
        self.times = 3 + random.uniform(0.1, 0.5, (3, 5)).cumsum(1)
        self.times[0, 2:] = self.times[0, 2]
        self.signal = Signal(draw(3, 5, k), held) if k else None

    def follow(self, starts=None, tolerance=1e-11, **changes):
        integrator = Integrator(self.flow._replace(**changes), tolerance)
        starts = self.starts if starts is None else starts
        return integrator.follow(starts, self.times, self.signal, **MANY).states

    def linearise(self, tolerance=1e-10):
        integrator = Integrator(self.flow, tolerance)
        return integrator.linearise(self.starts, self.times, self.signal, **MANY)

    def by_scipy(self):
        """All orbits at once, in the share of each interval that has passed."""
        rows = [self.starts]
        for row, length in enumerate(np.diff(self.times).T):

            def rates(share, y, row=row, length=length):
                u = None
                if self.signal is not None:
                    first, last = self.signal.values[:, row], self.signal.values[:, row + 1]
                    u = first + share * (1 - tensor(self.signal.held)) * (last - first)
                velocity = self.flow.velocity(tensor(y).view(3, -1), u).numpy()
                return (length[:, None] * velocity).ravel()

            end = solve_ivp(rates, (0, 1), rows[-1].ravel(), "DOP853", rtol=1e-9, atol=1e-9).y
            rows.append(end[:, -1].reshape(3, -1))
        return np.stack(rows, 1)


def on_cases(test):
    """Every degree and every way for inputs to enter, and then random mixtures."""
    for arguments in [
        (0, 2, -1, (), 0, False, False, True),
        (1, 1, 0, (True,), 0, False, False, False),
        (2, 3, 1, (False,), 2, True, False, True),
        (3, 3, 2, (False, True), 0, False, True, False),
        (4, 4, 3, (True, False), 3, True, True, True),
        (5, 2, -1, (False,), 1, False, True, True),
        (6, 3, 3, (), 0, False, False, True),
    ]:
        test = example(arguments)(test)
    held, flag = st.lists(st.booleans(), max_size=2).map(tuple), st.booleans()
    sizes = st.integers(0, 999), st.integers(1, 4), st.integers(-1, 3)
    return given(st.tuples(*sizes, held, st.integers(0, 2), flag, flag, flag))(test)


def polynomial(coefficients, degree, n_inputs=0):
    """A flow that is its trend alone, with inputs that are added to it."""
    trend, zeros = tensor(coefficients), lambda *shape: tensor(np.zeros(shape))
    d, k = trend.shape[1], n_inputs
    factors = torch.tensor(monomials(d, degree)).T
    terms = Terms(tensor(np.eye(d)), factors, zeros(k), 1 + zeros(k), zeros(0, k), min(k, 1))
    kernel = zeros(d), zeros(d, 2), zeros(2), tensor([[-1] * d, [1] * d])
    return Flow(*kernel, 1 + zeros(d, 1), zeros(1), zeros(2, d), 0.0, 0.0, terms, trend)
