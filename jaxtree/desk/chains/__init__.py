"""From a chain's quotes to a fitted model."""
