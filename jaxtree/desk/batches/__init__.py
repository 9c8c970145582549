"""Files in chunks, folders in parts, and workers."""
