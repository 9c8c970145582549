"""Tiles, threads, devices and derivatives. Nothing here knows what an option is."""
