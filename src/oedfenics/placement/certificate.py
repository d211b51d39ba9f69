"""The best bound that is affordable."""

from dataclasses import dataclass

from oedfenics.criteria.criterion import Criterion
from oedfenics.linalg.parallel import on_root
from oedfenics.placement.bounds.cuts import Polytope
from oedfenics.placement.bounds.linx import Linx
from oedfenics.placement.bounds.relaxation import Tangents
from oedfenics.placement.bounds.remainder import Remainder
from oedfenics.placement.bounds.saddle import Family, tighten
from oedfenics.placement.constraints import Constraints
from oedfenics.placement.search import Layout
from oedfenics.placement.stopping import Stop


@dataclass(frozen=True)
class Certificate:
    """A score that no allowed layout exceeds, what gave it, and the best layout met."""

    ceiling: float | None
    method: str | None
    best: Layout


def certify(
    criterion: Criterion, constraints: Constraints, layout: Layout, stop: Stop, *, exhaustive: bool
) -> Certificate:
    """Bound the score of every allowed layout. Collective."""
    if not criterion.submodular and criterion.factor.discarded is not None:
        return Certificate(None, None, layout)
    if not len(constraints.free):
        return Certificate(layout.score, "enumeration", layout)

    def ceiling() -> float:
        family: Family = (
            Linx(Remainder.of(criterion, constraints))
            if criterion.submodular
            else Tangents(criterion, constraints)
        )
        polytope, target = Polytope.of(constraints), layout.score
        return tighten(
            family, polytope, None, steps=30, target=target, patience=30, due=stop.due
        ).ceiling.value

    method = "linx" if criterion.submodular else "relaxation"
    return Certificate(on_root(stop.comm, ceiling), method, layout)
