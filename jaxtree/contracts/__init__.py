"""Options, markets and curves, and what makes them valid."""
