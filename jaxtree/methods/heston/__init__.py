"""Heston's model: a formula for Europeans, and a grid in spot and variance for the rest."""
