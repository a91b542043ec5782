"""The forecasters. Each takes a `Training`, and never sees a test row."""

from scoreboard.methods.autoregression import autoregression
from scoreboard.methods.kernel_ridge import kernel_ridge
from scoreboard.methods.neural_ode import neural_ode
from scoreboard.methods.sindy import sindy

FORECASTERS = {"kernel_ridge": kernel_ridge, "neural_ode": neural_ode, "sindy": sindy}
CHEAP_FORECASTERS = {"kernel_ridge": kernel_ridge, "linear": autoregression}
