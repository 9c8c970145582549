"""Backward induction, batching and devices. Nothing here is public."""
