from pathlib import Path

import hypothesis
import matplotlib
import pyro
import pytest
import torch

matplotlib.use("Agg")
torch.set_num_threads(1)  # the suite runs one process for each core
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
hypothesis.settings.load_profile("seeded")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def clean_slate():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)


@pytest.fixture
def device():
    """CUDA where there is one."""
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.fixture
def public_data():
    """The path of a public data file, which is not part of the repository."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is public data that is not in the repository")
        return DATA / name

    return find


@pytest.fixture
def float64():
    """For oracles that run the program through Pyro itself."""
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)
