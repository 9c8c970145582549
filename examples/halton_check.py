"""Does a simulation on Halton points agree with the tree? Give two coprime bases if you like."""

import sys

import numpy as np

import jaxtree as jt


def halton(count: int, base: int) -> np.ndarray:
    """The digits of 1, 2, 3... in the base, mirrored about the point."""
    numbers, points, scale = np.arange(1, count + 1), np.zeros(count), 1.0
    while numbers.any():
        numbers, digits = np.divmod(numbers, base)
        scale /= base
        points += scale * digits
    return points


def call_by_halton(
    spot: float, strike: float, expiry: float, rate: float, vol: float, count: int, bases: list[int]
) -> float:
    first, second = (halton(count, base) for base in bases)
    radius, angle = np.sqrt(-2 * np.log(first)), 2 * np.pi * second  # Box and Muller
    normals = np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])
    ends = spot * np.exp((rate - vol**2 / 2) * expiry + vol * expiry**0.5 * normals)
    return np.exp(-rate * expiry) * np.maximum(ends - strike, 0).mean()


bases = [int(word) for word in sys.argv[1:]] or [2, 7]
simulated = call_by_halton(32, 30, 0.5, 0.05, 0.24, 200_000, bases)
on_tree = jt.price(jt.Option("call", 30, 0.5), jt.Market(32, 0.05), jt.LeisenReimer(0.24, 201))
print(f"Halton {simulated:.3f}, tree {on_tree:.3f}")
