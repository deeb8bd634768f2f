"""Exact solutions of the paper's three problems on −1 ≤ x ≤ 1, each `(times, nodes)`."""

import numpy as np
from scipy.special import sici

HEAT_DIFFUSIVITY = 0.04
VISCOSITY = 0.01 / np.pi


def heat(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """sin(2πx) / 2πx between insulated ends: Σ a_n cos(nπx) exp(−k n²π² t).

    a_n = [Si((2 + n)π) + Si((2 − n)π)] / 2π, and half of that for n = 0.
    """
    n = np.arange(400)
    amplitudes = (sici((2 + n) * np.pi)[0] + sici((2 - n) * np.pi)[0]) / (2 * np.pi)
    amplitudes[0] /= 2
    decay = np.exp(-HEAT_DIFFUSIVITY * np.outer(t, (n * np.pi) ** 2))
    series = (amplitudes * decay) @ np.cos(np.pi * np.outer(n, x))
    return np.where(t[:, None] > 0, series, np.sinc(2 * x))


def eikonal(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """min(t, 1 − |x|)."""
    return np.minimum(t[:, None], 1 - np.abs(x))


def burgers(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Cole–Hopf: u = −∫ sin(πy) G dy / ∫ G dy, G = exp(−cos(πy) / 2πν − (x − y)² / 4νt)."""
    z = np.linspace(-12, 12, 1201)  # y = x − z √(4νt); the trapezoid rule converges spectrally
    y = x[:, None] - np.sqrt(4 * VISCOSITY * t)[:, None, None] * z
    exponent = -np.cos(np.pi * y) / (2 * np.pi * VISCOSITY) - z**2
    kernel = np.exp(exponent - exponent.max(-1, keepdims=True))
    return -(np.sin(np.pi * y) * kernel).sum(-1) / kernel.sum(-1)
