"""Random numbers and smooth curves, from which sounds are generated."""

import numpy as np
from numpy.random import Generator

__all__: list[str] = []


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """A number between `low` and `high`, of which every doubling is as likely."""
    return float(low * (high / low) ** rng.random())


def smooth_noise(rng: Generator, times: np.ndarray, hz: float) -> np.ndarray:
    """A smooth random curve with a spread of about 1, which turns about `hz` times a second."""
    position = (times - times[0]) * hz + rng.random()
    points, knot = rng.standard_normal(int(position[-1]) + 2), position.astype(int)
    return points[knot] + (points[knot + 1] - points[knot]) * smooth_step(position - knot)


def smooth_step(position: np.ndarray) -> np.ndarray:
    """0 up to a `position` of 0, and 1 from 1 on, with a raised cosine between."""
    return 0.5 - 0.5 * np.cos(np.pi * position.clip(0, 1))
