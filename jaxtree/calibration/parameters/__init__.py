"""The fit of a model of a few numbers."""
