"""The search among forms: up the orders, with dead times and without, and then single changes."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd

from pyro_emid.identification.forms import ModelForm
from pyro_emid.identification.holdout import EXACT
from pyro_emid.identification.trials import FormTrial, FormTrials
from pyro_emid.structures.linear.dead_times import find_onsets
from pyro_emid.structures.linear.rows import Rows, Signals
from pyro_emid.structures.linear.start import excerpt

_ORDERS = (1, 2, 3, 4, 6, 8, 11, 15, 20)
_PATIENCE = 2  # orders that are tried beyond the best
_SHRINKAGE = 0.3  # rows, for each unit of one-step variance
_STRONGER = 30.0  # from one shrinkage to the next
_PRICE = 0.4  # of a parameter, in nats of the held-out values
_STATE, _CLEARLY = 0.003, 0.04  # shares of the errors: the price of a state, and of a risk
_WANDERS = 4.0  # one-step errors, beyond which a free run shows large, slow disturbances


class FormSearch:
    """`fixed` has the user's choices by the fields of `ModelForm`. Its `order` counts drifts."""

    def __init__(
        self, signals: Sequence[Signals], fixed: dict[str, Any], tried: Callable[[], Any]
    ) -> None:
        self._fixed, self._tried, self._wanders = fixed, tried, False
        self._onsets = find_onsets(excerpt(Rows.measured(signals, ((0,),) * signals[0].u.shape[1])))
        self.trials = trials = FormTrials(signals, fixed.get("delays", self._onsets.delays))
        self._held = max(sum(int(trials.plain.seen[held].sum()) for held in trials.folds), 1)
        self._fitted = int(trials.plain.seen[~trials.folds[0]].sum())

    def run(self) -> None:
        """Try the forms."""
        onsets, outputs = self._onsets, self.trials.outputs
        shrinkage = (
            _SHRINKAGE
            * float(onsets.variances.clamp_min(EXACT**2).log().mean().exp())
            * bool(onsets.delays)
        )
        drift = self._fixed.get("order", outputs + 1) > outputs
        form = ModelForm(1, onsets.delays, onsets.feedthrough, drift, shrinkage)._replace(
            **self._fixed
        )
        # A dead time can mimic a high order, as states can mimic a dead time: so try both.
        none = self._fixed.get("delays", ((0,),) * len(form.delays))
        for delays in dict.fromkeys([form.delays, none]):
            best = self._ascend(form._replace(delays=delays))
            if best and delays and "feedthrough" not in self._fixed:
                other = self._try(best.form._replace(feedthrough=not form.feedthrough), best)
                if other and self.score(other) < self.score(best) - _CLEARLY:
                    self._ascend(other.form)
        for change in (self._delays, self._shrinkage, self._drift, self._feedthrough):
            for changed in change(self.ranked()[0].form) if self.ranked() else ():
                self._try(changed, self.ranked()[0])
        self._descend()

    def ranked(self) -> list[FormTrial]:
        """The trials that the user's choices allow, the best first."""
        found = [trial for trial in self.trials.done.values() if trial is not None]
        if "order" in self._fixed:
            found = [t for t in found if t.form.states(self.trials.outputs) == self._fixed["order"]]
        return sorted(found, key=self.score)

    def score(self, trial: FormTrial) -> float:
        """The held-out loss. Of forms that do about as well, it prefers the small and stable."""
        form = trial.form
        price = _PRICE * form.size(self.trials.outputs) / self._held
        unseen = form.feedthrough and not self._onsets.feedthrough
        price += _STATE * (form.order + form.feedthrough) + _CLEARLY / 2 * unseen
        # Where the outputs wander, one record cannot show that they will stay bounded.
        price += _CLEARLY * ((not trial.stable) + (self._wanders and not form.drift))
        if "delays" not in self._fixed:  # they were proposed from the held-out rows too
            lateness = sum(math.log1p(lag) for lags in form.delays for lag in lags)
            price += 2 * lateness / int(self.trials.plain.seen.sum())
        # Shrinkage lowers the gains by about this share, which short runs hardly show.
        bias = form.shrinkage / (form.shrinkage + len(self.trials.plain.y))
        return trial.errors.loss + price + bias

    def table(self, chosen: ModelForm) -> pd.DataFrame:
        """See `LinearModel.candidates`."""
        rows = [
            {
                **trial.form._asdict(),
                "order": trial.form.states(self.trials.outputs),
                "delays": str([d if len(d) > 1 else d[0] for d in trial.form.delays]),
                "stable": trial.stable,
                "one_step": 100 * (1 - trial.errors.one_step),
                "free_run": 100 * (1 - trial.errors.free_run),
                "score": self.score(trial),
                "chosen": trial.form == chosen,
            }
            for trial in self.trials.done.values()
            if trial is not None
        ]
        return pd.DataFrame(rows)

    def _try(self, form: ModelForm, near: FormTrial | None) -> FormTrial | None:
        known = form in self.trials.done
        trial = self.trials.run(form, near)
        if not known:
            self._tried()
        return trial

    def _ascend(self, form: ModelForm) -> FormTrial | None:
        """The best of the orders, of which each is one start for the next."""
        outputs, near, best, since = self.trials.outputs, None, None, 0
        if "order" in self._fixed:
            last = self._fixed["order"] - outputs * form.drift
            for order in [*(order for order in _ORDERS if order < last), last][-3:]:
                near = self._try(form._replace(order=order), near) or near
            return near
        for order in _ORDERS:
            form = form._replace(order=order)
            crowded = 3 * form.size(outputs) > self._fitted
            if near is not None and (crowded or (since >= _PATIENCE and order > 2 * outputs + 2)):
                break
            since += 1
            if trial := self._try(form, near):
                near = trial
                if best is None or self.score(trial) < self.score(best):
                    best = trial
                # Patience runs from the order of the best trial so far, on whichever ladder.
                if order <= self.ranked()[0].form.order:
                    since = 0
                if max(trial.errors) < 1.01 * EXACT:
                    break
        return best

    def _descend(self) -> None:
        """The changes may have left a state spare."""
        for order in reversed(_ORDERS) if self.ranked() and "order" not in self._fixed else ():
            best = self.ranked()[0].form
            if order < best.order:
                alike = (t for t in self.ranked() if t.form.order == order)
                near = next((t for t in alike if t.form.delays == best.delays), None)
                if near is None or self.score(near) > self.score(self.ranked()[0]) + 2 * _CLEARLY:
                    return
                if self._try(best._replace(order=order), near) is not self.ranked()[0]:
                    return

    def _delays(self, form: ModelForm) -> Iterator[ModelForm]:
        if "delays" not in self._fixed:
            yield form._replace(delays=tuple(lags[:1] for lags in form.delays))

    def _feedthrough(self, form: ModelForm) -> Iterator[ModelForm]:
        """A direct term may have won only by the further iterations that came with it."""
        if "feedthrough" not in self._fixed:
            yield form._replace(feedthrough=False)

    def _shrinkage(self, form: ModelForm) -> Iterator[ModelForm]:
        """Ever stronger while that helps, or else weaker."""
        if "shrinkage" in self._fixed or not form.delays:
            return
        last = form
        while self.ranked()[0].form == last and last.shrinkage < self._fitted:
            last = last._replace(shrinkage=last.shrinkage * _STRONGER)
            yield last
        if self.ranked()[0].form == form:
            yield form._replace(shrinkage=form.shrinkage / _STRONGER)

    def _drift(self, form: ModelForm) -> Iterator[ModelForm]:
        if "drift" not in self._fixed and form.drift:
            best = self.ranked()[0]
            steps = best.fits[0]["Q"].diagonal()[form.order :].max()
            reach = max(math.sqrt(steps * self.trials.memory), best.errors.free_run / _WANDERS)
            self._wanders = reach > best.errors.one_step
            yield form._replace(drift=False, order=self._fixed.get("order", form.order))
