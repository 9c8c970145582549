"""The fit of a `VolSurface`."""
