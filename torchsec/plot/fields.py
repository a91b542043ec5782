"""Arrows, eigenfunctions and spectra."""

from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.colors import CenteredNorm, ListedColormap, Normalize, to_rgba_array

from torchsec.analysis.dynamics import Field, has_prior, prior_of
from torchsec.analysis.koopman import KoopmanSpectrum
from torchsec.fitting.regression.samples import checked_arrows
from torchsec.forecasting.labels import by_name, names_of, state_names
from torchsec.geometry.landmarks import Landmarks, spacing
from torchsec.plot.view import ELEVATION, LEARNED, TRUE, View, as_numpy, legend, new_axes
from torchsec.support.errors import check_count, check_positive
from torchsec.tensors.evaluation import as_states

# Viridis without its yellow, which thin marks lose on white.
DARK = ListedColormap(colormaps["viridis"](np.linspace(0, 0.75, 128)))
TO_SCALE = {"angles": "xy", "scale_units": "xy", "scale": 1}  # arrows in the axes' own units


def velocities_at(field: Any, points: np.ndarray) -> np.ndarray:
    """Of one of our fields, or of any f(t, y)."""
    y = torch.from_numpy(points)
    if isinstance(field, torch.nn.Module):
        own = (*field.parameters(), *field.buffers())
        if has_prior(field):
            own = (prior_of(field).basis.centre,)
        y = y.to(next((x for x in own if x.is_floating_point()), y))
    with torch.no_grad():
        return as_numpy(field(y.new_zeros(()), y), "The field")


def _landmarks(field: Field) -> np.ndarray:
    return as_numpy(prior_of(field).basis.points, "points")


def names_in(field: Any, points: Any = None) -> list[str] | None:
    """The names of a field's variables, or else of the points' columns."""
    return (state_names(prior_of(field)) if has_prior(field) else None) or names_of(points)


def _even_rows(points: np.ndarray, count: int) -> np.ndarray:
    landmarks = Landmarks(torch.from_numpy(points))
    landmarks.take(count)
    return np.array(landmarks.local.order)


def arrows(
    field: Any, points: Any = None, truth: Any = None, *, count: int | None = None, ax: Any = None
) -> Any:
    """A field's arrows at evenly spread points. Use it to compare a fit with the truth by eye.

    Args:
        field: A fitted field, or any f(t, y). Give a driven one as `field.driven(u)`.
        points: (N, d), from which the tails are picked. By default the field's landmarks.
        truth: Arrows (N, d) at `points`, or a field f(t, y), drawn beneath in grey to one scale.
        count: How many arrows. By default 32 on a curve, and otherwise 300.
        ax: Axes to draw on, 2-D or 3-D. By default new ones, 3-D for more than two columns.

    Returns:
        The axes.

    Raises:
        ValueError: If `points` are not finite, or `truth` does not have their shape.
    """
    names = names_in(field, points)
    points = by_name(points, names, "points")
    if hasattr(points, "iloc") and hasattr(truth, "iloc"):
        truth = checked_arrows(points, truth)[1]
    at = _landmarks(field) if points is None else as_numpy(points, "points")
    at = at[:, None] if at.ndim == 1 else at
    if at.ndim != 2 or not np.isfinite(at).all():
        raise ValueError(f"points must be finite, of shape (N, d), got {at.shape}.")
    if truth is not None and not callable(truth):
        truth = as_numpy(truth, "truth")
        if truth.size != at.size or len(truth) != len(at):
            raise ValueError(f"truth must have the points' shape, {at.shape}, got {truth.shape}.")
    if count is None:
        thin = has_prior(field) and prior_of(field).basis.manifold_dim == 1
        count = 32 if thin else 300
    rows = (
        _even_rows(at[:: (stride := len(at) // 20_000 + 1)], check_count("count", count)) * stride
    )
    layers = [(velocities_at(field, at[rows]), LEARNED, "learned", 1.0)]
    if truth is not None:
        true = velocities_at(truth, at[rows]) if callable(truth) else truth.reshape(at.shape)[rows]
        layers.insert(0, (true, TRUE, "true", 2.6))

    view = View(at, ax, names)
    tails = view(at[rows])
    longest = np.quantile(np.linalg.norm(layers[0][0] @ view.axes / view.units, axis=1), 0.9)
    gap = spacing(torch.from_numpy(tails / view.units))
    scale = min(max(1.4 * gap, 0.07), 0.15) / (longest or 1.0)
    for velocities, colour, label, weight in layers:
        columns = *tails.T, *(scale * velocities @ view.axes).T
        if view.dim == 3:
            view.ax.quiver(
                *columns, color=_fading(colour, tails / view.units), lw=weight, label=label
            )
        else:
            head = {"headwidth": 3 + 1 / weight, "headlength": 4 / weight**0.5}
            options = {**TO_SCALE, "width": 0.004 * weight}
            head["headaxislength"] = 0.9 * head["headlength"]
            view.ax.quiver(*columns, color=colour, label=label, **options, **head)
    if truth is not None:
        legend(view.ax)
    return view.frame(0.1 if view.dim == 2 else 0.02)


def _fading(colour: str, tails: np.ndarray) -> np.ndarray:
    """Paler with distance from the default camera, or the far side would hide the near one."""
    up, around = np.radians([ELEVATION, -60])
    nearness = tails @ [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]
    opacity = 0.15 + 0.85 * np.argsort(np.argsort(nearness)) / max(len(tails) - 1, 1)
    # The shafts come first, then each side of the heads.
    return to_rgba_array([colour] * 3 * len(tails), np.tile(opacity, 3))


def surroundings(field: Field, *, extent: float = 2.0, count: int = 24, ax: Any = None) -> Any:
    """The field's direction on and off the manifold, coloured by speed, over the landmarks.

    Use it to see where a start beside the data will go. With more than two columns the box lies in
    the plane of the leading principal components, and shows the landmarks near that plane.

    Args:
        field: A fitted field, or a module that holds one.
        extent: The box's size, as a multiple of the data's.
        count: The arrows along one side, 2 to 200.
        ax: 2-D axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If `extent` or `count` is out of range, or `ax` is 3-D.
    """
    points, extent = _landmarks(field), check_positive("extent", extent)
    if check_count("count", count, 2) > 200:
        raise ValueError(f"count is the arrows along one side, at most 200, got {count}.")
    view = View(points, new_axes() if ax is None else ax, names_in(field))
    if view.dim == 3:
        raise ValueError("surroundings draws a plane, so ax must not be 3-D.")
    ticks = np.linspace(-extent / 2, extent / 2, count)
    grid = (view.low + view.high) / 2 + view.units * np.stack(np.meshgrid(ticks, ticks), -1)
    grid = grid.reshape(-1, 2)
    flat = velocities_at(field, grid @ view.axes.T + view.centre) @ view.axes
    lengths = np.linalg.norm(flat / view.units, axis=1, keepdims=True)
    steps = flat / np.maximum(lengths, 1e-300) * (0.85 * extent / count)
    heights = np.linalg.norm(points - view.centre - view(points) @ view.axes.T, axis=1)
    near = heights <= max(np.quantile(heights, 0.2), 1e-9 * view.units.max())
    view.ax.plot(*view(points[near]).T, ".", color="C3", ms=3)
    speeds = np.linalg.norm(flat, axis=1)
    drawn = view.ax.quiver(
        *grid.T,
        *steps.T,
        speeds,
        pivot="mid",
        width=0.005,
        norm=Normalize(0),
        cmap=DARK,
        **TO_SCALE,
    )
    view.ax.figure.colorbar(drawn, ax=view.ax, label="speed", shrink=0.7)
    view.sizes = extent * view.units
    return view.frame(extent / count / 2)


def eigenfunction(
    field: Field,
    index: int = 1,
    *,
    points: Any = None,
    koopman: KoopmanSpectrum | None = None,
    ax: Any = None,
) -> Any:
    """One eigenfunction in colour. Use it to see what the basis resolves, or a flow's phase.

    Args:
        field: A fitted field, or a module that holds one.
        index: Which one, from 0. The Laplacian's first is constant.
        points: (..., d) at which it is drawn. By default the landmarks.
        koopman: From `analysis.koopman_spectrum`. The real part of its eigenfunction is then
            drawn, in place of the Laplacian's.
        ax: Axes to draw on, 2-D or 3-D. By default new ones, 3-D for more than two columns.

    Returns:
        The axes.

    Raises:
        ValueError: If `index` is past the last eigenfunction, or `points` have other columns.
    """
    basis, names = prior_of(field).basis, names_in(field, points)
    points = by_name(points, names, "points")
    at = as_states(basis.points if points is None else points, basis.centre, "points")
    at = at.reshape(-1, at.shape[-1]).to(basis.centre.device)
    rates = basis.eigenvalues if koopman is None else koopman.eigenvalues
    if check_count("index", index, 0) >= len(rates):
        raise ValueError(f"index={index} is past the {len(rates)} eigenfunctions.")
    values = (basis if koopman is None else koopman)(at)[:, index].real
    view = View(shown := as_numpy(at, "points"), ax, names)
    options = {"depthshade": False} if view.dim == 3 else {}
    size = float(np.clip(25_000 / len(shown), 8, 40))
    drawn = view.ax.scatter(
        *view(shown).T,
        c=as_numpy(values, "values"),
        s=size,
        cmap="coolwarm",
        norm=CenteredNorm(),
        **options,
    )
    view.ax.figure.colorbar(drawn, ax=view.ax, shrink=0.6, pad=0.12 if view.dim == 3 else 0.03)
    rate = rates[index].item()
    shown_rate = f"{rate:.3g}" if koopman is None else f"{rate.real:.2f} {rate.imag:+.3f}i"
    view.ax.set_title(f"Eigenfunction {index}, eigenvalue {shown_rate}")
    return view.frame(0.04)


def spectrum(source: Field | KoopmanSpectrum, *, count: int = 40, ax: Any = None) -> Any:
    """Eigenvalues: the Laplacian's against their index, or Koopman's in the complex plane.

    Use it to see a manifold's symmetries as repeated values, or a flow's frequencies.

    Args:
        source: A fitted field, or the result of `analysis.koopman_spectrum`.
        count: How many, from the first.
        ax: Axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If `count` is not a positive integer.
    """
    count = check_count("count", count)
    if not isinstance(source, KoopmanSpectrum):
        values = as_numpy(prior_of(source).basis.eigenvalues[:count], "eigenvalues")
        ax = new_axes() if ax is None else ax
        ax.plot(values, "o", ms=3.5)
        ax.set(xlabel="index", ylabel="Laplace eigenvalue")
        return ax
    parts = source.eigenvalues.real, source.eigenvalues.imag, source.roughness
    growth, frequency, roughness = (as_numpy(x[:count], "eigenvalues") for x in parts)
    ax = new_axes() if ax is None else ax
    ax.axvline(0, color="0.85", zorder=0)
    drawn = ax.scatter(growth[::-1], frequency[::-1], c=roughness[::-1], s=22, cmap=DARK)
    ax.figure.colorbar(drawn, ax=ax, label="roughness")
    # Rounding errors must not look like growth.
    reach = 1.1 * max(np.abs(growth).max(), 0.2 * np.abs(frequency).max()) or 1.0
    ax.set(xlabel="growth rate", ylabel="angular frequency", xlim=(-reach, reach))
    return ax
