"""The forecasters. Each takes a `Training`, and never sees a test row."""

from functools import partial

from scoreboard.methods.autoencoder import autoencoder
from scoreboard.methods.autoregression import autoregression
from scoreboard.methods.components import embeddings, on_components
from scoreboard.methods.dmd import dmd
from scoreboard.methods.kernel_ridge import kernel_ridge
from scoreboard.methods.neural_ode import neural_ode
from scoreboard.methods.sindy import sindy

FORECASTERS = {"kernel_ridge": kernel_ridge, "neural_ode": neural_ode, "sindy": sindy}
CHEAP_FORECASTERS = {"kernel_ridge": kernel_ridge, "linear": autoregression}
WIDE_FORECASTERS = {
    "autoencoder": partial(on_components, autoencoder),
    "dmd": partial(on_components, dmd),
    "kernel_ridge": partial(on_components, partial(kernel_ridge, shapes=embeddings)),
}
