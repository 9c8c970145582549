"""Fitting a model to quotes."""
