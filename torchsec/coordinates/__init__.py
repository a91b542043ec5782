"""Changes of coordinates between the columns that were recorded and the state that is fitted.

>>> field.fit_trajectories(sensor, 0.01, coordinates="auto")
>>> field.fit_trajectories(poses, 0.01, coordinates=[PCA(5), Standardize()])
>>> field.fit_trajectories(frames, 0.04, coordinates=[DiffusionMap(1), Delay(3)])
"""

from torchsec.coordinates.chain import Chain
from torchsec.coordinates.diffusion import DiffusionMap
from torchsec.coordinates.steps import PCA, Coordinates, Delay, Standardize

__all__ = ["PCA", "Chain", "Coordinates", "Delay", "DiffusionMap", "Standardize"]
