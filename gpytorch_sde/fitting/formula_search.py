"""The search for a formula: a quadratic proposes subsets of terms, and a fit of each proposal decides.

A formula's score is its bound, less half the logarithm of the number of values for each parameter (Schwarz 1978), plus
its log prior. A term's prior odds are one over the number of terms that are at least as plain, so a larger library
admits no more terms by chance. That a variable is an angle is one more choice, unless the user has said so.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..equations.adapters import borrowed
from ..equations.library import Library
from ..likelihoods.gaussian import WeightedNoise
from ..models.gpsde import GPSDE
from ..numerics.failures import may_fail
from ..numerics.subsets import Subsets
from ..parts.form import CHOICE_PRICE
from ..parts.variation import DiffusionGP
from .adoption import copy_shared_values
from .law_fit import fit_from, with_gp
from .law_model import law_model
from .options import FitArguments
from .parameters import mean_parameters
from .problem import Fit, Problem, snapshot
from .variational.bound import MOST_COLUMNS
from .variational.terms import noise_costs, term_quadratic

MOST_TERMS_OF_A_STATE = 6
_MOST_FITS, _MOST_FAILURES = 8, 2
_MOST_EXPLAINED = 0.95  # the share of a state's process noise that a proposal may hope to explain
_CONSTANTS = [10 ** (power / 2) for power in range(-8, 9)]  # the starts of a constant inside a term


class Found(NamedTuple):
    """A ``D x K`` mask of terms, and its fit."""

    subset: Tensor
    fit: Fit


class FormulaSearch:
    """One call of ``find_formula``.

    :param first: The user's fit, which shows where the states went.
    :param given: The arguments that each formula is fitted with.
    :ivar tried: Each formula that has been fitted.
    """

    def __init__(self, problem: Problem, first: Fit, given: FitArguments, library: Library) -> None:
        self.problem, self.first, self.given, self.library = problem, first, given, library
        self.per_parameter = math.log(problem.count(first.model)) / 2
        self.prices = first.model.response.new_tensor([self._price(index) for index in range(len(library))])
        # The search for a subset starts from no terms, and from all up to each level of plainness.
        ranks, dim = self.prices.new_tensor(library.ranks), first.model.state_dim
        self.starts = [(ranks <= rank).repeat(dim, 1) for rank in (0, *dict.fromkeys(library.ranks))]
        self.tried: list[Found] = []

    def _price(self, index: int) -> float:
        library = self.library
        occam = self.per_parameter * (1 + len(library.constants_of(index)))
        return occam + math.log(library.ranks[index]) + CHOICE_PRICE * library.presumes_angle[index]

    @property
    def best(self) -> Found:
        return max(self.tried, key=lambda found: found.fit.score)

    def around(self, fit: Fit, keep_gp: bool = False) -> Subsets:
        """Return the quadratic around a fit, at its values of the constants inside terms."""
        model, constants = fit.open(), self.library.constants
        if fit is not self.first and (law := model.equations) is not None:
            constants |= {name: float(law[name].detach()) for name in constants if name in law.parameter_names}
        if fit.paths is None:
            raise torch.linalg.LinAlgError("No formula gave a finite bound.")
        quadratic = term_quadratic(model, self.problem.shard, fit.paths, self.library, keep_gp)
        return Subsets(*quadratic, self.prices, min(MOST_TERMS_OF_A_STATE, MOST_COLUMNS // model.state_dim))

    def _likeliest(self, subsets: Subsets) -> Tensor:
        return max(map(subsets.best, self.starts), key=subsets.score)

    def run(self) -> Found:
        """Return the best formula, with a GP for the rest if that scores higher."""
        self._start_constants()
        subsets, failures = self.around(self.first), 0
        leader = self._fit(self._likeliest(subsets), subsets, self.first, -math.inf)
        if leader.fit.paths is None:  # It failed. No terms at all are a safe place to go on from.
            leader = self._fit(self.starts[0], subsets, self.first, -math.inf)
        subsets = self.around(leader.fit)
        while failures < _MOST_FAILURES and len(self.tried) < _MOST_FITS:
            if (proposal := self._proposal(leader, subsets)) is None:
                break
            if self._fit(proposal, subsets, leader.fit, leader.fit.score) is self.best:
                leader, subsets, failures = self.best, self.around(self.best.fit), 0
            else:
                failures += 1
        self._add_gp(leader, insists=False)
        gp_leads = self.first.model.system().learns_gp and self._first_score() > self.best.fit.score
        if gp_leads or self.best.fit.form.gp:  # The terms may only imitate a GP. Beside one, fewer are needed.
            source = self.first if gp_leads else self.best.fit
            subsets = self.around(source, keep_gp=True)
            if not torch.equal(subset := self._likeliest(subsets), leader.subset) or gp_leads:
                self._add_gp(self._fit(subset, subsets, source, -math.inf), insists=True)
        return self.best

    def _start_constants(self) -> None:
        """Start each constant inside a term at the value with which the best subset scores highest."""

        def score(name: str, value: float) -> float:
            self.library.constants[name] = value
            try:
                subsets = self.around(self.first)
            except ValueError:  # The term overflows at this value.
                return -math.inf
            return subsets.score(self._likeliest(subsets))

        for name in self.library.constants:
            scores = [score(name, value) for value in _CONSTANTS]
            self.library.constants[name] = _CONSTANTS[scores.index(max(scores))]

    def _proposal(self, leader: Found, subsets: Subsets) -> Tensor | None:
        """Return the most promising subset that has not been fitted, if it promises more than the leader.

        The quadratic holds the diffusion. If terms explain a share ``r`` of a state's process noise, which cost ``c``
        nats, then that diffusion can fall, and they gain ``-c log(1 - r)`` in place of ``c r``.
        """
        assert leader.fit.paths is not None
        afresh, base = self._likeliest(subsets), subsets.score(leader.subset)
        options = [(afresh[None], self.prices.new_tensor([subsets.score(afresh)]))]
        for state, cost in enumerate(noise_costs(leader.fit.open(), self.problem.shard, leader.fit.paths)):
            found, scores = subsets.variations(leader.subset, state)
            gains = scores - base + (found.double() - leader.subset.double()).sum(1) @ self.prices
            share = (gains / cost).nan_to_num().clamp(0, _MOST_EXPLAINED)
            options.append((found, scores - cost * (share + (-share).log1p())))
        found, scores = map(torch.cat, zip(*options, strict=True))
        tried = torch.stack([own.subset for own in self.tried])
        scores = scores.masked_fill((found[:, None] == tried).flatten(2).all(-1).any(-1), -math.inf)
        return found[scores.argmax()] if scores.max() > base else None

    def _fit(self, subset: Tensor, subsets: Subsets, source: Fit, to_beat: float) -> Found:
        """Fit a formula, from the quadratic's coefficients and the source's paths and noises."""
        law = self.library.equations(subset, subsets.coefficients(subset))
        given = replace(self.given, equations=law, likelihood=copy.deepcopy(self.given.likelihood))
        builder, model = law_model(given, self.problem.records)
        if builder.given.diffusion is not None:  # Under a logarithm, the law's text has gained one.
            model.diffusion_module = builder.given_diffusion(model)
        _take_noises(source.open(), model)
        assert model.form is not None
        occam = float((subset * self.prices).sum())
        fit = Fit(model.form, model, snapshot(model), -math.inf, occam, (), "")
        with may_fail(f"the formula {law.texts['drift']}"):
            fit = fit_from(self.problem, fit, source, to_beat + occam - model.form.log_prior)
        self.tried.append(Found(subset, fit))
        return self.tried[-1]

    def _add_gp(self, found: Found, insists: bool) -> None:
        with may_fail("a GP for what the formula misses"):
            fits = [] if found.fit.paths is None else with_gp(self.problem, found.fit, insists)
            self.tried += [Found(found.subset, fit) for fit in fits]

    def _first_score(self) -> float:
        """Return the score of the user's GP, on the scale of the formulas'."""
        size = sum(own.numel() for own in mean_parameters(self.first.model) if own.requires_grad)
        return self.first.bound - size * self.per_parameter + replace(self.best.fit.form, gp=True).log_prior

    def probabilities(self, winner: Found) -> Tensor:
        """Return each term's posterior probability (``D x K``), given the other states' terms.

        Subsets that have been fitted count with that score, and all others with the quadratic's.
        """
        subsets, rows = self.around(winner.fit, winner.fit.form.gp), []
        fitted = [found for found in self.tried if found.fit.form.gp == winner.fit.form.gp]
        for state in range(len(winner.subset)):
            options, scores = subsets.variations(winner.subset, state)
            scores = scores - subsets.score(winner.subset)
            for found in fitted:
                scores[(options == found.subset).flatten(1).all(-1)] = found.fit.score - winner.fit.score
            if not (options == winner.subset).flatten(1).all(-1).any():
                options, scores = torch.cat([options, winner.subset[None]]), torch.nn.functional.pad(scores, (0, 1))
            rows.append(scores.softmax(0) @ options[:, state].to(scores))
        return torch.stack(rows).clamp(0, 1)


@torch.no_grad()
def _take_noises(source: GPSDE, model: GPSDE) -> None:
    """Start a formula's model with the source's observation noise, gains and diffusion, whatever its kind."""
    assert model.form is not None and model.equations is not None
    if isinstance(source.likelihood, WeightedNoise):
        model.likelihood = copy.deepcopy(source.likelihood)
    sizes = [f"raw_{state}_diffusion" for state in model.equations.state_names]
    if type(source.emission) is torch.nn.Identity:
        for name, size in zip(sizes, source.diffusion.norm(dim=1), strict=True):
            if hasattr(model.equations, name):
                getattr(model.equations, name).copy_(
                    model.equations.constraint_for_parameter_name(name).inverse_transform(size)
                )
    copy_shared_values(
        snapshot(source), model, ("likelihood", "extensions", *(f"drift.mean_module.{name}" for name in sizes))
    )
    module = source.diffusion_module
    if type(source.emission) is type(model.emission) and not (borrowed(module) or borrowed(model.diffusion_module)):
        model.diffusion_module, varies = copy.deepcopy(module), isinstance(module.variation, DiffusionGP)
        model.form = replace(model.form, correlated=module.raw_lower is not None, varying_diffusion=varies)
