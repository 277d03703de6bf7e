"""A fit with the smoother from beginning to end."""

from __future__ import annotations

from ..models.form import Candidate, Candidates
from .build import Builder
from .calibration import set_response
from .gp_fits import without_gp
from .problem import Problem, subsets
from .runs import written_out
from .search import propose


class Course:
    def __init__(self, records, given, progress, iterations, generator):
        self.records, self.given, self.progress, self.generator = records, given, progress, generator
        self.problems = [Problem(part, progress, iterations or 60) for part in subsets(records)]

    def run(self, model):
        problem = self.problems[0]
        builder = Builder(self.records, self.given)
        pool, fitter = propose(builder, problem, self.generator)
        best = max((fit for fit in pool if fit.final), key=lambda fit: fit.evidence)
        kept = best
        if not best.form.gp:
            best = without_gp(problem, best)
        model = best.open()
        set_response(model, problem.share, best.paths)
        model.history, model.stop_reason = written_out(best.history), best.reason
        model.candidates = Candidates(
            Candidate(f.form, f.model.state_dim, f.evidence, f.error, f is kept, "")
            for f in sorted(pool, key=lambda f: -f.evidence)
        )
        return model
