"""The whole figures that the commands write, as PNG. Rank 0 alone calls these."""

import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from matplotlib.ticker import LogFormatter

from oedfenics.fem.fields import Drawing
from oedfenics.linalg.parallel import Array, Indices
from oedfenics.study import maps, palette
from oedfenics.study.inputs import Sites
from oedfenics.study.schema import District, UnitsSection

_DOTS_PER_INCH = 130


def png(make: Callable[[], Figure]) -> bytes:
    """Return the figure from `make` as PNG, whatever the user's Matplotlib settings."""
    content = io.BytesIO()
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        # A name in a script that the font lacks is still whole in the tables.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        make().savefig(content, format="png", dpi=_DOTS_PER_INCH)
    return content.getvalue()


def chart(draw: Callable[[Axes], None]) -> Figure:
    """Return a figure with the one chart that `draw` makes."""
    figure = Figure(figsize=(6.4, 3.9), layout="constrained")
    draw(figure.add_subplot())
    return figure


@dataclass(frozen=True)
class Atlas:
    """Figures of one domain with one set of sites, of which `selected` are in use.

    A 3D domain is shown in a section at the height of the middle selected sensor.
    """

    drawing: Drawing
    sites: Sites
    selected: Indices
    units: UnitsSection

    def layout(
        self,
        *,
        label: str = "chosen",
        districts: Sequence[District] = (),
        rival: Array | None = None,
        with_mesh: bool = False,
    ) -> Figure:
        """Return the domain with its wind if known, and the sensors; `rival` is another layout."""
        plan, where = self._plan()
        is_solid = plan is not self.drawing
        figure = Figure(figsize=self._size(1 + is_solid), layout="constrained")
        if is_solid:
            self._perspective(figure, label)
        axes = figure.add_subplot(1, 1 + is_solid, 1 + is_solid)
        maps.draw_domain(axes, plan, unit=self.units.length)
        if with_mesh:
            maps.draw_mesh(axes, plan)
        if "wind" in plan.values:
            length, time = self.units.length, self.units.time
            maps.draw_wind(axes, plan, unit=f"{length}/{time}" if length and time else "")
        self._sensors(axes, label, self.sites.names)
        _draw_districts(axes, districts)
        if rival is not None:
            axes.plot(
                *rival.T[:2], "k+", markersize=11, zorder=9, label=f"optimised ({len(rival)})"
            )
        if is_solid:
            axes.set_title(f"All sensors from above, on the section{where}", fontsize=10)
        handles, labels = axes.get_legend_handles_labels()
        if handles:
            columns = 4 if is_solid or len(handles) == 4 else 3
            figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
        return figure

    def deviations(self) -> Figure:
        """Return the fields "prior_std" and "posterior_std" side by side, on one scale."""
        plan, where = self._plan()
        titles = {"prior_std": "Prior", "posterior_std": "Posterior"}
        values = np.concatenate([plan.values[name] for name in titles])
        high = values.max()
        low = max(values.min(), 1e-4 * high)
        norm = LogNorm(low, high, clip=True) if high > 8 * low else Normalize(0, high)
        figure = Figure(figsize=self._size(2), layout="compressed")
        panels = figure.subplots(1, 2, sharey=True)
        for axes, (name, title) in zip(panels, titles.items(), strict=True):
            maps.draw_domain(axes, plan, unit=self.units.length)
            colours = maps.draw_field(axes, plan, name, cmap="viridis", norm=norm)
            axes.set_title(title + where)
        panels[1].set_ylabel("")
        self._dots(panels[1], "white", "black")
        label = maps.with_unit("Standard deviation", self.units.concentration)
        bar = figure.colorbar(colours, ax=panels, label=label)
        if isinstance(norm, LogNorm):
            bar.ax.yaxis.set_major_formatter("{x:g}")
            bar.ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.4)))
        return figure

    def mean(self, prior_mean: float) -> Figure:
        """Return the field "mean", in colours that are neutral at the prior's mean."""
        plan, where = self._plan()
        figure = Figure(figsize=self._size(1), layout="compressed")
        axes = figure.add_subplot(title=f"Most probable concentration at time 0{where}")
        maps.draw_domain(axes, plan, unit=self.units.length)
        reach = float(np.abs(plan.values["mean"] - prior_mean).max()) or 1.0
        norm = CenteredNorm(prior_mean, reach)
        colours = maps.draw_field(axes, plan, "mean", cmap="RdBu_r", norm=norm)
        self._dots(axes, "black", "white")
        figure.colorbar(colours, label=maps.with_unit("Concentration", self.units.concentration))
        return figure

    def _plan(self) -> tuple[Drawing, str]:
        """Return what to draw in 2D, and words that say where it lies."""
        if self.drawing.points.shape[1] == 2:
            return self.drawing, ""
        from oedfenics.study.solids import section

        shown = self.sites.points[self.selected] if len(self.selected) else self.sites.points
        heights = np.sort((shown if len(shown) else self.drawing.points)[:, 2])
        height = heights[(len(heights) - 1) // 2]
        where = f" at z = {height:.4g} {self.units.length}".rstrip().replace("$", r"\$")
        return section(self.drawing, height), where

    def _size(self, panels: int) -> tuple[float, float]:
        """Return a size in inches that suits the shape of the domain."""
        extent = np.ptp(self.drawing.points, axis=0)
        shape = float(np.clip(extent[1] / extent[0], 0.2, 1.4))
        width = 6.8 if panels == 1 and shape > 0.8 else 8.0 if panels == 1 else 10.4
        return width, (width / panels - 1.1) * shape + 1.15

    def _perspective(self, figure: Figure, label: str) -> None:
        from oedfenics.study.solids import draw_solid, draw_stems

        axes = figure.add_subplot(1, 2, 1, projection="3d")
        draw_solid(axes, self.drawing, unit=self.units.length)
        draw_stems(axes, self.sites.points[self.selected])
        self._sensors(axes, label, None)

    def _sensors(self, axes: Axes, label: str, names: Sequence[str] | None) -> None:
        if self.sites:
            fixed, excluded = map(self.sites.with_status, ("fixed", "excluded"))
            maps.draw_sensors(
                axes,
                self.sites.points,
                self.selected,
                fixed=fixed,
                excluded=excluded,
                names=names,
                label=label,
            )

    def _dots(self, axes: Axes, fill: str, edge: str) -> None:
        x, y = self.sites.points[self.selected].T[:2]
        size = float(np.clip(1500 / len(x), 3, 18))
        axes.scatter(x, y, s=size, facecolors=fill, edgecolors=edge, linewidths=0.6, zorder=5)


def _draw_districts(axes: Axes, districts: Sequence[District]) -> None:
    for index, district in enumerate(districts):
        shape: Circle | Rectangle
        if district.center and district.radius:
            shape = Circle((district.center[0], district.center[1]), district.radius)
        else:
            low, high = np.sort(np.array([district.lower, district.upper]), axis=0)[:, :2]
            shape = Rectangle(tuple(low), *(high - low))
        shape.set(facecolor=(palette.GREEN, 0.2), edgecolor=palette.GREEN, linestyle="--", zorder=4)
        shape.set_label("" if index else "district")
        axes.add_patch(shape)
        axes.text(*shape.get_center(), district.name, ha="center", fontsize=8, parse_math=False)
