"""What every layer builds on: frozen pytrees, labels, and users' own functions."""
