"""Files and tables. Import the public functions from `jaxtree`."""
