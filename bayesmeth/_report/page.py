"""report.html: one file that needs nothing else, and runs no script."""

import base64
import json
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jinja2
import pandas as pd

from bayesmeth._data.formats import TABLE
from bayesmeth._design.columns import find_column, levels
from bayesmeth._plots.run import LEVEL_NAMES, Run
from bayesmeth._report import summaries, tracks
from bayesmeth._report.effects import Effect

_TEMPLATE = Path(__file__).with_name("report.html.jinja")


@dataclass(frozen=True, kw_only=True)
class Contents:
    tables: dict[str, pd.DataFrame]
    pictures: dict[str, bytes]
    effects: list[Effect]
    warnings: list[str]
    close_up: str | None
    n_regions: int | None
    files: list[str]


def render(run: Run, contents: Contents) -> str:
    family, attrs = run.model.response.family, run.result.attrs
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "figure": summaries.figure,
        "count": "{:,}".format,
        "base64": lambda picture: base64.b64encode(picture).decode(),
        "width": _css_width,
        "level": _percent if family == "binomial" else summaries.figure,
        "change": _points if family == "binomial" else summaries.figure,
    }
    return environment.from_string(_TEMPLATE.read_text(encoding="utf-8")).render(
        **vars(contents),
        in_words=partial(_in_words, run.sites),
        is_fit=run.is_fit,
        binomial=family == "binomial",
        level_name=LEVEL_NAMES[family],
        scale={"binomial": "logit", "poisson": "log", "gaussian": "response's"}[family],
        source=Path(run.sites.attrs.get("path", "a table")).name,
        description=run.sites.attrs.get("description", ""),
        lists_covered_only=_lists_covered_only(run),
        of_sites=summaries.of_sites(run.result),
        of_search="" if run.is_fit else summaries.of_search(run.result),
        attrs=attrs,
        settings=json.loads(attrs["settings"]),
        versions=json.loads(attrs["versions"]),
        fewest_in_a_region=tracks.FEWEST_IN_A_REGION,
        longest_gap=tracks.LONGEST_GAP,
    )


def _lists_covered_only(run: Run) -> bool:
    """Whether the sites are a caller's, and all have reads."""
    return run.sites.attrs.get("format", TABLE) != TABLE and bool(run.design.size.all())


def _in_words(sites: pd.DataFrame, effect: Effect) -> tuple[str, str]:
    """The covariate, and what is compared."""
    if not effect.indicator:
        low, high = (f"{float(f'{value:.4g}'):,.10g}" for value in (effect.low, effect.high))
        return effect.column, f"{low} → {high}"
    contrast = re.fullmatch(r"([^:\[]+)\[T\.([^\]]*)\]", effect.column)
    if contrast and find_column(sites, contrast[1]) is not None:
        baseline = levels(sites, contrast[1], "formula").categories[0]
        return contrast[1], f"{baseline} → {contrast[2]}"
    return effect.column, "without → with"


def _css_width(png: bytes) -> int:
    """Pictures are drawn finer than they are shown, and all at one scale."""
    return round(0.72 * int.from_bytes(png[16:20]))


def _percent(level: float) -> str:
    return f"{level:.1%}" if level >= 0.01 else f"{level:.2%}"


def _points(change: float) -> str:
    return f"{100 * change:+.{1 if abs(change) >= 0.01 else 2}f}".replace("-", "\N{MINUS SIGN}")
