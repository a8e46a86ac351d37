"""Plots of what is still uncertain: the parameters, and the rows to come."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pyro_emid.plots.axes import array, axes, choose, grid, legend, plain, time_axis
from pyro_emid.plots.series import locate, pick
from pyro_emid.results.channels import channels_of, columns, tails
from pyro_emid.results.fit import Fit
from pyro_emid.results.internals import Internals
from pyro_emid.results.posterior.result import Posterior, entries, fit_of, prior_draws

_MOST_PANELS, _ACROSS = 24, 4
_PRIOR_DRAWS, _BINS = 4000, 30


def forecast(
    fit: Fit | Posterior,
    steps: int,
    u: Any = None,
    *,
    times: Any = None,
    column: str | int | None = None,
    experiment: int = 0,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    ax: Axes | None = None,
) -> Axes:
    """A fan chart: the end of the record, then the forecast's median in a band for each level."""
    answer = pick(fit.forecast(steps, u, times=times), experiment)
    series, position, name = locate(answer, column)
    past = (fit_of(fit) if isinstance(fit, Posterior) else Internals(fit)).channels[experiment]
    shown, ax = min(max(4 * steps, 50), len(past.index)), axes(ax)
    places = time_axis(ax, past.index[-shown:].append(channels_of(answer).index))
    levels = sorted(levels, reverse=True)
    found = answer[series].quantile([0.5, *(end for level in levels for end in tails(level))])
    median, *ends = (array(columns(rows)[:, position]) for rows in found)
    if name in past.outputs:
        data = array(past.outputs[name][-shown:])
        ax.plot(places[shown - len(data) : shown], data, ".", color="0.25", ms=4, label="measured")
    (line,) = ax.plot(places[shown:], median, marker="o" * (steps == 1), label="median")
    for number, level in enumerate(levels):
        ax.fill_between(
            places[shown:],
            ends[2 * number],
            ends[2 * number + 1],
            color=line.get_color(),
            alpha=0.15 + 0.3 * number / len(levels),
            lw=8 * (steps == 1),  # one row has no width
            label=f"{100 * level:g}%",
        )
    ax.set_ylabel(plain(name))
    legend(ax)
    return ax


def marginals(posterior: Posterior, names: Sequence[str] | str | None = None) -> np.ndarray:
    """A histogram of each entry's draws, against draws from its prior.

    `names` are entries, such as `"a"` or `"A[0,1]"`; by default the first 24 that vary. Returns
    an array of axes, on a new figure.
    """
    if not isinstance(posterior, Posterior):
        raise TypeError("plots.marginals takes a Posterior, such as that of fit.posterior().")
    drawn, prior = entries(posterior.params), entries(prior_draws(posterior, _PRIOR_DRAWS))
    if names is None:
        names = [name for name, draws in drawn.items() if draws.std() > 0][:_MOST_PANELS]
    names = [
        choose(name, drawn, "entry") for name in ([names] if isinstance(names, str) else names)
    ]
    across = min(len(names), _ACROSS)
    panels = grid(-(-len(names) // across), across, (2.8, 2.1)).ravel()
    for ax in panels[len(names) :]:
        ax.remove()
    for ax, name in zip(panels, names):
        draws = array(drawn[name])
        low, high = np.nanquantile(draws, [0.001, 0.999])
        edges = np.histogram_bin_edges([1.3 * low - 0.3 * high, 1.3 * high - 0.3 * low], _BINS)
        ax.stairs(_density(draws, edges), edges, fill=True, alpha=0.6, label="posterior")
        if name in prior:
            density = _density(array(prior[name]), edges[::2])
            ax.stairs(density, edges[::2], baseline=None, color="0.25", label="prior")
        ax.set(xlabel=plain(name), yticks=[])
    legend(panels[0])
    return panels[: len(names)]


def _density(draws: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Of all the draws, also those outside the `edges`."""
    return np.histogram(draws, edges)[0] / len(draws) / np.diff(edges)
