"""The cosine example in other libraries. Each is imported only when it is used."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.common import timed
from models.cosine import START

SD = 0.1**0.5


def iterated_filtering(
    y: np.ndarray,
    u: np.ndarray,
    particles: int,
    passes: int,
    step: float,
    cooling: float,
    seed: int,
) -> tuple[dict[str, float], float]:
    """pypomp's IF2 from the paper's start: the estimates, and the seconds.

    The random walk of the parameters shrinks from `step` to the share `cooling` of it.
    """
    import jax
    import jax.numpy as jnp
    import pypomp as pp
    from pypomp import types as t

    def rinit(theta_: t.ParamDict, key: t.RNGKey, covars: t.CovarDict, t0: t.InitialTimeFloat):
        return {"x": jax.random.normal(key)}

    def rproc(
        X_: t.StateDict,
        theta_: t.ParamDict,
        key: t.RNGKey,
        covars: t.CovarDict,
        t: t.TimeFloat,
        dt: t.StepSizeFloat,
    ):
        noise = jnp.exp(theta_["Q"] / 2) * jax.random.normal(key)
        moved = theta_["a"] * X_["x"] + theta_["b"] * covars["u"] + noise
        return {"x": jnp.where(t < -0.5, X_["x"], moved)}

    def dmeas(
        Y_: t.ObservationDict,
        X_: t.StateDict,
        theta_: t.ParamDict,
        covars: t.CovarDict,
        t: t.TimeFloat,
    ):
        mean, scale = theta_["c"] * jnp.cos(X_["x"]), jnp.exp(theta_["R"] / 2)
        return Y_["seen"] * jax.scipy.stats.norm.logpdf(Y_["y"], mean, scale)

    def fit() -> dict[str, float]:
        times = np.arange(len(y), dtype=float)
        start = {name: float(np.log(v)) if name in "QR" else v for name, v in START.items()}
        model = pp.Pomp(
            ys=pd.DataFrame({"y": np.nan_to_num(y), "seen": 1.0 - np.isnan(y)}, index=times),
            theta=pp.PompParameters(start),
            statenames=["x"],
            t0=-1.0,
            rinit=rinit,
            rproc=rproc,
            dmeas=dmeas,
            nstep=1,
            covars=pd.DataFrame({"u": np.append(0.0, u)}, index=np.append(-1.0, times)),
        )
        sizes = {name: step * (4 if name in "QR" else 1) for name in START}
        cooled = pp.RWSigma(sizes).geometric_cooling(cooling ** (50 / passes))
        model.mif(J=particles, M=passes, rw_sd=cooled, key=jax.random.key(seed))
        found = model.results().iloc[0]
        return {name: float(np.exp(found[name]) if name in "QR" else found[name]) for name in START}

    return timed(fit)


def particles_pass(y: np.ndarray, u: np.ndarray, count: int) -> Callable[[], object]:
    """A bootstrap filter and MCMC backward sampling in `particles`, at the truth."""
    import particles
    from particles import distributions, state_space_models

    class Cosine(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Normal()

        def PX(self, t, xp):
            return distributions.Normal(0.9 * xp + u[t - 1], SD)

        def PY(self, t, xp, x):
            return distributions.Normal(np.cos(x), SD)

    class WithGaps(state_space_models.Bootstrap):
        def logG(self, t, xp, x):
            return np.zeros_like(x) if np.isnan(y[t]) else super().logG(t, xp, x)

    def one_pass() -> object:
        model = WithGaps(Cosine(), y)
        smc = particles.SMC(fk=model, N=count, store_history=True, collect="off")
        smc.run()
        return smc.hist.backward_sampling_mcmc(count)

    return one_pass


def jax_filter(y: np.ndarray, u: np.ndarray, count: int) -> Callable[[], float]:
    """A bootstrap filter with systematic resampling as one `scan`, in float64, at the truth."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def step(x, row):
        key, value, push = row
        first, second = jax.random.split(key)
        log_weights = jax.scipy.stats.norm.logpdf(value, jnp.cos(x), SD)
        log_weights = jnp.where(jnp.isnan(value), 0.0, log_weights)
        total = jax.nn.logsumexp(log_weights)
        levels = (jnp.arange(count) + jax.random.uniform(first)) / count
        x = x[jnp.searchsorted(jnp.cumsum(jnp.exp(log_weights - total)), levels)]
        return 0.9 * x + push + SD * jax.random.normal(second, (count,)), total - jnp.log(count)

    @jax.jit
    def run(key):
        keys = jax.random.split(key, len(y) + 1)
        return jax.lax.scan(step, jax.random.normal(keys[0], (count,)), (keys[1:], y, u))[1].sum()

    return lambda: float(run(jax.random.key(0)))
