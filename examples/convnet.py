"""An example network for problem=torch, for rows that are square images."""

from math import isqrt

from torch import nn


def small(features, classes):
    side = isqrt(features)
    return nn.Sequential(
        nn.Unflatten(1, (1, side, side)),
        nn.Conv2d(1, 8, kernel_size=3, padding=1),
        nn.Tanh(),
        nn.AvgPool2d(2),
        nn.Flatten(),
        nn.Linear(8 * (side // 2) ** 2, classes),
    )
