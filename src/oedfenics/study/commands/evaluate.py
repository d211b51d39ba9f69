"""`oedfenics evaluate`: score a layout, alone or beside optimised and random ones."""

import argparse
import logging
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from oedfenics.bayes.problem import InverseProblem
from oedfenics.criteria.estimator import Estimator
from oedfenics.criteria.objective import Objective
from oedfenics.errors import InputError
from oedfenics.fem.domain import contact_length
from oedfenics.linalg.parallel import Array, Comm
from oedfenics.models.goal import Goal
from oedfenics.placement.baselines import random_layouts
from oedfenics.placement.place import place_sensors
from oedfenics.study import charts, outputs
from oedfenics.study.figures import chart
from oedfenics.study.inputs import Sites, site_columns
from oedfenics.study.outputs import Exhibit, Outcome
from oedfenics.study.physics import (
    Physics,
    build_physics,
    build_problem,
    criterion_of,
    estimator_of,
)
from oedfenics.study.run import Run
from oedfenics.study.scene import (
    Scene,
    constraints_of,
    load_scene,
    load_sites,
    plan_for,
    require_candidates,
)
from oedfenics.study.summary import CRITERION_LABELS, Record

logger = logging.getLogger(__name__)

_COMPARISON_FILES = ("comparison.png", "optimised.csv")
_RANDOM_LAYOUTS = 500


def run(comm: Comm, options: argparse.Namespace, warnings: list[str]) -> list[tuple[str, str]]:
    """Score the layout, by default all the candidates. Collective."""
    if options.compare and options.layout is None:
        raise InputError("--compare needs --layout, the layout to compare")
    with Run(comm, options, warnings) as job:
        scene = load_scene(job)
        layout = _layout(job, scene)
        plan_for(job, scene, layout)
        if options.compare:
            candidates = require_candidates(job, scene, "--compare chooses among candidates")
            plan_for(job, scene, candidates)
            constraints = constraints_of(job, replace(candidates, cost=None), len(layout))
        criterion, estimator = criterion_of(job, scene), estimator_of(job)
        job.claim([*outputs.COMMON_FILES, *(_COMPARISON_FILES if options.compare else ())])

        physics = build_physics(job, scene)
        problem = build_problem(
            job,
            physics,
            layout,
            sweep=estimator.method in ("auto", "exact"),
            scale_by=scene.candidates if options.layout else None,
        )
        with job.stage("score", "Scoring the layout"):
            logdet, eigenvalues, entries = _score(job, problem, criterion, estimator)

        rival, exhibits = None, []
        if options.compare:
            rival, entries["comparison"] = _compare(
                job, physics, candidates, len(layout), entries["value"], criterion, constraints
            )
            exhibits = _comparison_exhibits(rival, entries)
        figure = Exhibit(
            "layout",
            "Layout",
            "The sensors that were scored, with streamlines of the wind.",
            lambda atlas: atlas.layout(label="sensor", rival=rival.points if rival else None),
        )
        table = Exhibit("sensors", "Sensors", "", table=site_columns(layout))
        outcome = Outcome(
            layout,
            np.arange(len(layout)),
            logdet,
            eigenvalues,
            entries,
            [figure, *exhibits, table, outputs.spectrum_exhibit(eigenvalues)],
            {"wind": physics.wind},
        )
        return outputs.publish(job, scene, outcome, paraview=False)


def _layout(job: Run, scene: Scene) -> Sites:
    """Return the sensors to score. One at a candidate's place has that candidate's noise."""
    if job.options.layout is None:
        return require_candidates(job, scene, "or give a table of positions with --layout")
    layout = load_sites(job, job.options.layout, scene.V)
    if layout.with_status("excluded"):
        logger.warning("%s: the rows marked excluded are scored like the others", layout.source)
    if (candidates := scene.candidates) is None:
        return layout
    distances, nearest = KDTree(candidates.points).query(layout.points)
    # Of two instruments at one place, the name says which is meant.
    index_of = {name: index for index, name in enumerate(candidates.names)}
    named = np.array([index_of.get(n, j) for n, j in zip(layout.names, nearest, strict=True)])
    is_twin = (candidates.points[named] == candidates.points[nearest]).all(axis=1)
    inherited = candidates.noise_std[np.where(is_twin, named, nearest)]
    inherits = np.isnan(layout.noise_std) & (distances <= contact_length(scene.domain.bounds()))
    return replace(layout, noise_std=np.where(inherits, inherited, layout.noise_std))


def _score(
    job: Run, problem: InverseProblem, criterion: str | Goal, estimator: Estimator
) -> tuple[float, Array, Record]:
    """Return J, the eigenvalues, and the entries on the criterion and the estimator."""
    entries: Record = {"criterion": job.study.design.criterion}
    if estimator.method in ("auto", "exact"):
        logdet, eigenvalues = problem.logdet(), problem.eigenvalues()
    else:
        objective = Objective(problem, "D", estimator)
        estimate = objective()
        logdet, eigenvalues = estimate.value, objective.eigenvalues()
        entries |= {"rank": estimate.rank, "error_estimate": estimate.error_estimate}
    value = logdet if criterion == "D" else Objective(problem, criterion, estimator)().value
    return logdet, eigenvalues, entries | {"value": value}


def _compare(
    job: Run,
    physics: Physics,
    candidates: Sites,
    size: int,
    value: float,
    criterion: str | Goal,
    constraints: dict[str, Any],
) -> tuple[Sites, Record]:
    """Return the optimised layout of `size` candidates, and how `value` stands among others."""
    settings = job.study.design
    problem = build_problem(job, physics, candidates, sweep=True)
    shared = {"criterion": criterion, "seed": settings.seed, **constraints}
    with job.stage("search", "Scoring optimised and random layouts"), job.blaming("--compare"):
        method = "exact" if settings.method == "exact" else "exchange"
        best = place_sensors(problem, size, method=method, time_limit=settings.time_limit, **shared)
        random = random_layouts(problem, len(best.selected), _RANDOM_LAYOUTS, **shared).values
    rival = candidates.subset(best.selected)
    # The same layout, scored in another order, must not count as beaten.
    margin = (random - value if best.criterion == "A" else value - random) / abs(value or 1.0)
    return rival, {
        "selected": rival.names,
        "value": best.value,
        "bound": best.bound,
        "optimal": best.optimal,
        "random_beaten": int((margin > 1e-9).sum()),
        "random_values": random,
    }


def _comparison_exhibits(rival: Sites, entries: Record) -> list[Exhibit]:
    comparison = entries["comparison"]
    marks = {"this layout": entries["value"], "optimised": comparison["value"]}
    if comparison["bound"] is not None and not comparison["optimal"]:
        marks["bound for the candidates"] = comparison["bound"]
    xlabel = CRITERION_LABELS[entries["criterion"]]
    return [
        Exhibit(
            "comparison",
            "Beside other layouts",
            "Random and optimised layouts have as many sensors, drawn from the candidates under "
            "the study's constraints. Costs play no part.",
            lambda _: chart(
                lambda axes: charts.draw_comparison(
                    axes, comparison["random_values"], marks, xlabel=xlabel
                )
            ),
        ),
        Exhibit("optimised", "The optimised layout", "", table=site_columns(rival)),
    ]
