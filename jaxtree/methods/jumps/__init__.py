"""Jump diffusions: a formula for Europeans, and a step for the walk."""
