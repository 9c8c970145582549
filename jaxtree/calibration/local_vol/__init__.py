"""The fit of a `LocalVol`."""
