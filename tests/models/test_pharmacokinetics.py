import math

import pyro
import torch

import pyro_emid as emid
from models import pharmacokinetics as study


def test_a_patients_effects_are_found_from_their_levels():
    truth = {name: torch.tensor(value).double() for name, value in study.TRUTH.items()}
    own, ((_, times, dose),) = torch.tensor([0.6, 0.4]).double(), study.simulate(1)
    patient = pyro.poutine.condition(pyro.poutine.substitute(study.model, truth), {"own": own})
    y = patient(torch.full_like(times, math.nan), times, dose)
    fit = emid.ABEM(study.model, per_experiment="own", init=truth).evaluate(y, times, dose)
    assert (y == study.LIMIT).any()
    torch.testing.assert_close(fit.params["own"][0], own, atol=0.2, rtol=0)
