"""The underdamped multirate example of Raghavan, Tangirala and Shah (2005), with its four plots.

    python models/underdamped.py [--seed N] [--plot FILE]

Three states and two outputs. The second output is dropped at every third and every fifth row.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import scipy.signal
import torch
from matplotlib.figure import Figure

import pyro_emid as emid

TRUTH = {
    "A": [[0.3688, 0.4767, 0.0114], [-0.5976, 0.6095, -0.5408], [-0.0156, -0.0686, 0.0422]],
    "B": [[0.34], [0.56], [0.78]],
    "C": [[0.5, 0.3, 0.1], [1.2, 0.96, 1.5]],
    "Q": [[0.0407, 0.0001, 0.0015], [0.0001, 0.0407, -0.0020], [0.0015, -0.0020, 0.0428]],
    "R": [[0.0398, 0.0], [0.0, 0.0398]],
}


def true_model() -> emid.LinearModel:
    """The paper's system. It gives no initial state; ours is N(0, I)."""
    return emid.LinearModel(**TRUTH)


def simulate(rows: int = 5000, seed: int = 0) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The outputs with their gaps, a random binary input, and the outputs without sensor noise."""
    rng = np.random.default_rng(seed)
    A, B, C, Q, R = (np.array(TRUTH[name]) for name in "ABCQR")
    u = rng.choice([-1.0, 1.0], size=(rows, 1))
    drive = u @ B.T + rng.multivariate_normal(np.zeros(3), Q, rows, method="cholesky")
    _, clean, _ = scipy.signal.dlsim((A, np.eye(3), C, 0 * C, 1), drive, x0=rng.normal(size=3))
    y = clean + rng.multivariate_normal(np.zeros(2), R, rows, method="cholesky")
    count = np.arange(1, rows + 1)
    y[(count % 3 == 0) | (count % 5 == 0), 1] = np.nan
    return torch.from_numpy(y), torch.from_numpy(u), torch.from_numpy(clean)


def plot(model: emid.LinearModel, fit: emid.Fit, y: torch.Tensor, clean: torch.Tensor) -> Figure:
    """Singular values, convergence, step responses and one-step predictions."""
    figure, ((order, descent), (steps, rows)) = plt.subplots(
        2, 2, figsize=(11, 7.5), layout="constrained"
    )
    values = model.singular_values[:10].numpy()
    order.bar(range(1, len(values) + 1), values, log=True)
    order.set(title="Singular values of the Hankel matrix", xlabel="order")

    descent.plot(-fit.history["log_likelihood"])
    descent.ticklabel_format(useOffset=False)
    descent.set(title="Negative log-likelihood", xlabel="iteration")

    true, found = true_model().step_response(25), model.step_response(25)
    for output in range(2):
        steps.plot(true[:, output, 0], color=f"C{output}", label=f"output {output + 1}, true")
        steps.plot(found[:, output, 0], "o", color=f"C{output}", label="identified")
    steps.set(title="Step responses", xlabel="row")
    steps.legend()

    shown = np.arange(100, 150)
    predicted = fit.predict()["y"]
    low, high = predicted.quantile([0.025, 0.975])[:, shown, 1]
    rows.fill_between(shown, low, high, alpha=0.2, label="95% band")
    rows.plot(shown, predicted.mean[shown, 1], label="predicted")
    rows.plot(shown, clean[shown, 1], "--", label="true")
    rows.plot(shown, y[shown, 1], "k.", label="measured")
    rows.set(title="Output 2, one step ahead", xlabel="row")
    rows.margins(y=0.15)
    rows.legend(ncols=4, loc="upper center", columnspacing=0.8)
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", metavar="FILE", help="save the four plots here")
    options = parser.parse_args(arguments)

    y, u, clean = simulate(seed=options.seed)
    model = emid.LinearModel.from_data(y, u)
    fit = emid.KalmanEM(model).fit(y, u)
    truth = emid.KalmanEM(true_model()).evaluate(y, u)
    error = (model.step_response() - true_model().step_response()).abs().amax((0, 2))
    print(f"order {len(model.A)}; singular values {model.singular_values[:5].numpy().round(3)}")
    print(f"{len(fit.history)} iterations; {fit.stop_reason}")
    print(f"log-likelihood {fit.log_likelihood:.2f}; of the true system {truth.log_likelihood:.2f}")
    print(f"largest step response errors {error.numpy().round(4)}")
    if options.plot:
        plot(model, fit, y, clean).savefig(options.plot)


if __name__ == "__main__":
    main()
