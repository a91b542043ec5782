import math

import pytest
import torch
from torch.testing import assert_close

from torchsec import FitWarning, Galerkin, SECVectorField, datasets
from torchsec.fitting.regression import galerkin

from helpers import CIRCLE, ROOT, TORUS, error, run_script, tensor


def literal_fit(points, arrows, eps, m, sizes, eta, queries):
    """The paper's algorithms as printed, with the whole c, g and d tensors."""
    L, J, L1, LD, L2 = sizes

    def kernel(y):
        return torch.exp(-torch.cdist(y, points).square() / eps**2)

    right = kernel(points).sum(1)
    left = (kernel(points) / right).sum(1)
    markov = kernel(points) / left[:, None] / right
    volume = (math.pi * eps**2) ** (m / 2) * markov.trace()
    w = volume * (left / right) / (left / right).sum()
    root = w.sqrt()
    decay, vectors = (x.flip(-1) for x in torch.linalg.eigh(root[:, None] * markov / root))
    count = max(sizes) + 1
    decay, phi = decay[:count], vectors[:, :count] / root[:, None]
    lam = -4 * decay.log() / eps**2

    c = torch.einsum("n,ni,nj,np->ijp", w, phi, phi, phi)
    g = (lam[:, None, None] + lam[:, None] - lam) * c / 2
    d = torch.einsum("ilp,jkp->ijkl", c[:, :, :LD], g[:, :, :LD])
    gram = d[:L, 1 : J + 1, 1 : J + 1, :L].permute(0, 1, 3, 2).reshape(L * J, L * J)
    embedding = phi[:, :L1].T @ (w[:, None] * points)
    synthesis = torch.einsum("ijkl,kd->ijld", d[:L, 1 : J + 1, :L1, :L2], embedding).flatten(0, 1)
    right_side = torch.einsum("ald,ld->a", synthesis, phi[:, :L2].T @ (w[:, None] * arrows))
    values, basis = torch.linalg.eigh(gram)
    b = basis @ torch.where(values > eta, basis.T @ right_side / values, 0)

    rows = kernel(queries) / right
    extended = rows / rows.sum(1, keepdim=True) @ phi[:, :L2] / decay[:L2]
    return extended @ torch.einsum("a,ald->ld", b, synthesis), w, lam, gram


@pytest.mark.filterwarnings("ignore::torchsec.FitWarning")
@pytest.mark.parametrize(("system", "eps"), [(CIRCLE, 0.4), (TORUS, 0.9)])
def test_contractions_match_the_literal_formulas(system, eps):
    # Random points have no repeated eigenvalue, so the two fits use the same modes.
    points, arrows = system.sample(90)
    queries, m = 1.05 * system.sample(20, seed=1).points, system.manifold_dim
    expected, weights, rates, gram = literal_fit(
        points, arrows, eps, m, (6, 4, 7, 12, 10), 0.02, queries
    )

    regression = Galerkin(n_functions=6, n_gradients=4, n_embedding=7, n_products=12, cutoff=0.02)
    field = SECVectorField(bandwidth=eps, manifold_dim=m, n_eigenpairs=10, regression=regression)
    basis = field.fit(points, arrows).basis
    assert_close(basis.weights, weights)
    assert_close(basis.eigenvalues, rates[:12])
    assert_close(galerkin.gram_matrix(basis, regression).abs(), gram.abs())
    assert_close(field.velocity(queries), expected, rtol=1e-6, atol=1e-6)


def test_circle_volume_and_eigenvalues_at_the_paper_s_parameters():
    field = SECVectorField(bandwidth=0.2, regression=Galerkin()).fit(*CIRCLE.sample(800, grid=True))
    # The kernel's eigenvalues on the circle are ratios of Bessel functions.
    x = tensor(2 / 0.2**2)
    first = -4 / 0.2**2 * (torch.special.i1e(x) / torch.special.i0e(x)).log()
    assert_close(field.basis.eigenvalues[1], first)
    assert field.basis.volume == pytest.approx(
        0.2 * math.sqrt(math.pi) / torch.special.i0e(x).item()
    )


def test_error_falls_with_resolution():
    test = CIRCLE.sample(500)
    errors = [
        error(
            SECVectorField(bandwidth=eps, regression=Galerkin()).fit(*CIRCLE.sample(n, grid=True)),
            *test,
        )
        for n, eps in ((100, 0.3), (200, 0.15), (400, 0.075))
    ]
    assert errors[0] > 10 * errors[1] > 100 * errors[2]


def test_the_paper_s_figures_on_the_circle_are_reached(tmp_path):
    """The torus takes a minute at the paper's size, so benchmarks/accuracy.py has its figures."""
    printed = run_script(
        ROOT / "examples/paper.py", ROOT / "configs/paper/circle.yaml", cwd=tmp_path
    )
    rows = {
        name: list(map(float, rest)) for name, *rest in map(str.split, printed.splitlines()[1:])
    }
    assert list(rows) == list(datasets.NAMES[:3])
    assert all(min(ours) >= published for published, *ours in rows.values())


def test_random_samples_get_a_warning():
    with pytest.warns(FitWarning, match="regular grid"):
        SECVectorField(bandwidth=0.5, regression=Galerkin()).fit(*TORUS.sample(400))


def test_a_cutoff_that_drops_everything_is_refused():
    with pytest.raises(ValueError, match="cutoff=1e"):
        SECVectorField(regression=Galerkin(cutoff=1e9)).fit(*CIRCLE.sample(200, grid=True))
