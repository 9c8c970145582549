"""The ways to value a contract, and the routing among them."""
