"""report.html: one file that needs nothing else, and runs no script."""

import base64
import json
from dataclasses import dataclass
from pathlib import Path

import jinja2
import pandas as pd

from bayesmeth._plots.genome import MOST_SINGLE_SITES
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
        "level": _percent if family == "binomial" else summaries.figure,
        "change": _points if family == "binomial" else summaries.figure,
    }
    return environment.from_string(_TEMPLATE.read_text(encoding="utf-8")).render(
        **vars(contents),
        is_fit=run.is_fit,
        binomial=family == "binomial",
        level_name=LEVEL_NAMES[family],
        scale={"binomial": "logit", "poisson": "log", "gaussian": "response's"}[family],
        source=Path(run.sites.attrs.get("path", "a table")).name,
        description=run.sites.attrs.get("description", ""),
        in_windows=len(run.sites) > MOST_SINGLE_SITES,
        of_sites=summaries.of_sites(run.result),
        of_search="" if run.is_fit else summaries.of_search(run.result),
        attrs=attrs,
        settings=json.loads(attrs["settings"]),
        versions=json.loads(attrs["versions"]),
        fewest_in_a_region=tracks.FEWEST_IN_A_REGION,
        longest_gap=tracks.LONGEST_GAP,
    )


def _percent(level: float) -> str:
    return f"{level:.1%}" if level >= 0.01 else f"{level:.2%}"


def _points(change: float) -> str:
    return f"{100 * change:+.{1 if abs(change) >= 0.01 else 2}f}".replace("-", "\N{MINUS SIGN}")
