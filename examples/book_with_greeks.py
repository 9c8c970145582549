"""What is my book worth, and how many shares hedge it?"""

from pathlib import Path

import jaxtree as jt

book = jt.read_book(Path(__file__).with_name("book.csv"))
priced = jt.price_table(book, greeks=True, desk_units=True)
print(priced[["underlying", "kind", "strike", "price", "delta", "gamma", "theta", "vega"]].round(4))

hedge = -(priced.delta * priced.quantity * priced.multiplier).groupby(priced.underlying).sum()
print("\nShares to buy:", hedge.round().to_dict())
