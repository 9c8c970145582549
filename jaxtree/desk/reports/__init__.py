"""A book's risk, its early exercise and its profit."""
