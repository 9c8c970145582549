"""The fit of an `SVI`."""
