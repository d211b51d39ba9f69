"""`oedfenics design`: choose sensors from the candidates."""

import argparse
import logging
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from oedfenics.bayes.problem import InverseProblem
from oedfenics.linalg.parallel import Array, Comm
from oedfenics.models.goal import Goal
from oedfenics.placement.curve import information_curve
from oedfenics.placement.design import Design
from oedfenics.placement.place import place_sensors
from oedfenics.study import charts, outputs
from oedfenics.study.figures import chart
from oedfenics.study.inputs import Sites, site_columns
from oedfenics.study.maps import with_unit
from oedfenics.study.outputs import Exhibit, Outcome
from oedfenics.study.physics import build_physics, build_problem, criterion_of, estimator_of
from oedfenics.study.run import Run
from oedfenics.study.scene import constraints_of, load_scene, plan_for, require_candidates
from oedfenics.study.summary import CRITERION_LABELS, Record

logger = logging.getLogger(__name__)

_FILES = (*outputs.COMMON_FILES, *outputs.FIELD_FILES, "budget.csv", "budget.png", "deviation.png")
_CURVE_POINTS = 16


def run(comm: Comm, options: argparse.Namespace, warnings: list[str]) -> list[tuple[str, str]]:
    """Search for the best layout, and write it with its bound. Collective."""
    with Run(comm, options, warnings) as job:
        settings = job.study.design
        if settings.budget is None and settings.gamma is None:
            raise job.mistake("[design] needs a budget, or gamma for a penalty method")
        scene = load_scene(job)
        candidates = require_candidates(job, scene, "there are no candidates to choose from")
        plan_for(job, scene, candidates)
        constraints = constraints_of(job, candidates, settings.budget)
        criterion, estimator = criterion_of(job, scene), estimator_of(job)
        job.claim(_FILES)

        physics = build_physics(job, scene)
        problem = build_problem(job, physics, candidates, sweep=True)
        with job.stage("search", f"Choosing sensors ({settings.method})"), job.blaming("[design]"):
            design = place_sensors(
                problem,
                settings.budget,
                criterion=criterion,
                method=settings.method,
                estimator=estimator,
                gamma=settings.gamma,
                time_limit=settings.time_limit,
                seed=settings.seed,
                **constraints,
            )
        if design.interrupted:
            logger.warning("the search was interrupted; this is the best layout found until then")
        with job.stage("curve", "Trying other budgets"):
            curve = _curve(job, problem, candidates, design, criterion, constraints)
        with job.stage("posterior", "Finding the posterior's deviation"):
            posterior = problem.posterior(None, design)
            fields = {"prior_std": posterior.prior_std(), "posterior_std": posterior.std()}

        exhibits = [
            *_layout_exhibits(job, candidates, design),
            curve,
            outputs.deviation_exhibit(posterior.variance_error),
            outputs.spectrum_exhibit(posterior.eigenvalues),
        ]
        outcome = Outcome(
            candidates,
            design.selected,
            posterior.logdet,
            posterior.eigenvalues,
            _entries(design) | outputs.trace_entries(posterior),
            exhibits,
            {"wind": physics.wind} | fields,
        )
        return outputs.publish(job, scene, outcome, paraview=True)


def _entries(design: Design) -> Record:
    names = ("criterion", "value", "bound", "gap", "optimal", "bound_method", "method", "worth")
    entries = {name: getattr(design, name) for name in (*names, "rank", "error_estimate")}
    if design.relaxed is not None:
        names_of_relaxed = ("weights", "objective", "gamma", "converged")
        entries["relaxed"] = {name: getattr(design.relaxed, name) for name in names_of_relaxed}
    return entries | {"interrupted": design.interrupted}


def _layout_exhibits(job: Run, candidates: Sites, design: Design) -> list[Exhibit]:
    districts = job.study.goal.districts if job.study.goal and design.criterion == "goal" else []
    return [
        Exhibit(
            "layout",
            "Layout",
            "The chosen sensors among the candidates, with streamlines of the wind.",
            lambda atlas: atlas.layout(districts=districts),
        ),
        Exhibit(
            "sensors",
            "Sensors",
            "A sensor's worth is how much worse the score would be without that sensor alone.",
            table=site_columns(candidates.subset(design.selected)) | {"worth": design.worth},
        ),
    ]


def _curve(
    job: Run,
    problem: InverseProblem,
    candidates: Sites,
    design: Design,
    criterion: str | Goal,
    constraints: dict[str, Any],
) -> Exhibit:
    """Return the section on the criterion against budget."""
    budget = job.study.design.budget or design.cost
    rows = information_curve(
        problem, _budgets(candidates, budget), criterion=criterion, **constraints
    )
    budgets, values = np.array([(row.budget, row.value) for row in rows]).T
    gain = np.abs(np.diff(values, prepend=np.nan)) / np.diff(budgets, prepend=np.nan)
    xlabel = "Sensors" if candidates.cost is None else with_unit("Budget", job.study.units.cost)
    return Exhibit(
        "budget",
        "How many sensors are needed?",
        "The score that a quick search reaches at other budgets, under the same constraints. "
        "Marginal worth is the improvement for each further unit of budget.",
        lambda _: chart(
            lambda axes: charts.draw_curve(
                axes,
                budgets,
                values,
                chosen=(budget, design.value),
                bound=design.bound,
                xlabel=xlabel,
                ylabel=CRITERION_LABELS[design.criterion],
            )
        ),
        {
            "budget": budgets,
            "sensors": np.array([row.sensors for row in rows], dtype=float),
            "value": values,
            "marginal_worth": gain,
        },
    )


def _budgets(candidates: Sites, budget: float) -> Array:
    """Return round budgets from the least that buys a layout to twice the study's."""
    cost = np.ones(len(candidates)) if candidates.cost is None else candidates.cost
    usable = np.delete(cost, candidates.with_status("excluded"))
    fixed = cost[candidates.with_status("fixed")]
    least, most = fixed.sum() if len(fixed) else usable.min(), min(2 * budget, usable.sum())
    ticks = MaxNLocator(_CURVE_POINTS, steps=[1, 2, 4, 5, 10], integer=candidates.cost is None)
    budgets = np.unique([least, min(budget, most), most, *ticks.tick_values(0, most)])
    return budgets[(budgets > 0) & (least <= budgets) & (budgets <= most)]
