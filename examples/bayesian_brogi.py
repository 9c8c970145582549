"""How sure can we be of Brogi's two parameters, given noisy quotes? Needs numpyro."""

import jax
import numpy as np
import numpyro
from numpyro import distributions, infer

import jaxtree as jt

calls, market = jt.Option("call", np.linspace(80, 120, 21), 0.5), jt.Market(spot=100.0, rate=0.03)


def prices(vol, alpha):
    return jt.price(calls, market, jt.Brogi(vol, alpha, previous_spot=100.0, steps=30))


def model(quotes):
    vol = numpyro.sample("vol", distributions.Uniform(0.05, 0.5))
    alpha = numpyro.sample("alpha", distributions.Uniform(0.0, 0.1))
    noise = numpyro.sample("noise", distributions.HalfNormal(0.2))
    numpyro.sample("quotes", distributions.Normal(prices(vol, alpha), noise), obs=quotes)


quotes = prices(0.2, 0.05) + np.random.default_rng(0).normal(0, 0.05, calls.shape)
sampler = infer.MCMC(infer.NUTS(model), num_warmup=300, num_samples=500, progress_bar=False)
sampler.run(jax.random.key(0), quotes)

samples = sampler.get_samples()
for name, truth in {"vol": 0.2, "alpha": 0.05, "noise": 0.05}.items():
    print(f"{name} {samples[name].mean():.3f} +- {samples[name].std():.4f}; it was {truth}")
