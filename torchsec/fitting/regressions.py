"""The two ways from arrows to frame coefficients, as users choose them."""

from dataclasses import dataclass

from torchsec._errors import check_count, check_positive


@dataclass(frozen=True)
class LeastSquares:
    """Least squares at the samples, with a smoothness prior. The default; use it on any data.

    Mode l has prior variance `noise^2 / ridge * (1 + lambda_l / scale)^-smoothness`. What is
    left out is set by marginal likelihood. `n_functions` is the number of modes in the frame;
    by default, those that the prior expects to rise above the noise.
    """

    ridge: float | None = None
    smoothness: float | None = None
    n_functions: int | None = None

    def __post_init__(self) -> None:
        for name in ("ridge", "smoothness"):
            if getattr(self, name) is not None:
                vars(self)[name] = check_positive(name, getattr(self, name))
        if self.n_functions is not None:
            vars(self)["n_functions"] = check_count("n_functions", self.n_functions)


@dataclass(frozen=True)
class Galerkin:
    """The regression of Das, Giannakis, Gu and Slawinska, with their weights.

    Use it to reproduce the paper. It needs noise-free samples on a regular grid. In the paper's
    letters the arguments are L, J, L1, L_D and eta, and the defaults are those of its circle.
    """

    n_functions: int = 20
    n_gradients: int = 10
    n_embedding: int = 20
    n_products: int = 40
    cutoff: float = 0.01

    def __post_init__(self) -> None:
        for name in ("n_functions", "n_gradients", "n_embedding", "n_products"):
            vars(self)[name] = check_count(name, getattr(self, name))
        vars(self)["cutoff"] = check_positive("cutoff", self.cutoff)
