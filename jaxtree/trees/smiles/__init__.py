"""Implied vols by strike and expiry, and the local vol that they imply."""
