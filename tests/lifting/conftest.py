import pytest
import torch


@pytest.fixture
def float64():
    """For oracles that run the program through Pyro itself."""
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)
