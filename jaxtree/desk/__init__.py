"""Whole tables: pricing a book, its risk, a chain's market and fit, and partitions."""
