"""From a table's rows to contracts, markets and prices."""
