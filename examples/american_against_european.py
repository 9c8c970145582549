"""What does the right to exercise a put early add, and when should one use it?"""

import matplotlib.pyplot as plt
import numpy as np

import jaxtree as jt

spots, tree = np.arange(80, 121, 4), jt.CRR(vol=0.3, steps=500)
puts = jt.Option("put", strike=100, expiry=1, exercise=[["european"], ["american"]])
european, american = jt.price(puts, jt.Market(spots, rate=0.05), tree)
print(f"at the money, early exercise adds {(american - european)[5]:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(spots, american, label="American")
left.plot(spots, european, label="European")
left.plot(spots, np.maximum(100 - spots, 0), ":", color="grey", label="exercise now")
left.set(xlabel="spot", ylabel="price")
left.legend()
jt.plot.boundary(
    jt.lattice(jt.Option("put", 100, 1, "american"), jt.Market(100, 0.05), tree), right
)
figure.savefig("american_against_european.png")
