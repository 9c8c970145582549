"""A reading, held against the numbers that its file has to spare."""
