"""The posterior of a deterministic method: a mixture over the points of theta."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from bayesmeth._arguments import as_seed
from bayesmeth._core.integration import Integrated
from bayesmeth._core.marginals.levels import Levels, log_likelihood_without_iid
from bayesmeth._core.marginals.mixture import (
    Mixture,
    draw,
    draw_theta,
    explore,
    moment_nodes,
    weighted_moments,
)
from bayesmeth._core.marginals.strategies import MOST_SITES
from bayesmeth._design.design import Design
from bayesmeth._errors import InputError, warn
from bayesmeth.methods.base import Options
from bayesmeth.results import posterior

if TYPE_CHECKING:
    from bayesmeth.methods.deterministic import Deterministic

CHAINS = 4  # the draws are independent, and are laid out in chains for ArviZ
_DEFAULT_DRAWS, _MOST_DRAWS = 1000, 1_000_000
LIMIT_SCORES = ndtri([0.025, 0.975])
# Site-level draws are kept up to this many (draw, site) cells, by default and when asked for.
_CELLS, _CELLS_ON_REQUEST = 10_000_000, 50_000_000
# If by default they do not all fit, `az.loo` is out of reach anyway, and a few serve for a look.
_SHARE_FOR_A_LOOK = 0.2


def approximate_posterior(method: "Deterministic", design: Design, options: Options) -> Any:
    """The result of `fit`."""
    strategy, draws = options.strategy or method.default_strategy, options.draws
    integration, threshold, seed = options.integration, options.threshold, as_seed(options.seed)
    if strategy == "full" and len(design.row) > MOST_SITES:
        raise InputError(
            f"the strategy 'full' takes time in the square of the sites, and {len(design.row):,} "
            f"is above its limit of {MOST_SITES:,}; use the method 'ep', or a smaller region"
        )
    if draws is not None and draws > _MOST_DRAWS:
        raise InputError(f"draws must be at most {_MOST_DRAWS:,}, not {draws:,}")
    integrated = explore(design, method.engine, integration)
    notes = [integrated.caution(), method.check_posterior(design, integrated)]
    mixture = Mixture(design, integrated, strategy or "tilted")
    notes.append(_separation(mixture, strategy))
    summary = summarise_levels(design, mixture.levels(threshold, LIMIT_SCORES, options.threads))

    a_chain = -(-(draws or _DEFAULT_DRAWS) // CHAINS)
    with_sites = _site_draws_a_chain(a_chain, len(design.row), asked=draws is not None)
    parameters, site_draws = _draw(mixture, integrated, a_chain, with_sites, seed)
    for note in filter(None, notes):
        warn(note)
    settings = {"strategy": strategy, "integration": integration, "threshold": threshold}
    result = posterior.build_posterior(
        design,
        parameters,
        site_draws,
        summary,
        method=method.name,
        engine="native",
        seed=seed,
        settings=settings | {"draws": CHAINS * a_chain, "site_draws": CHAINS * with_sites},
        notes=list(filter(None, notes)),
    )
    for name, mean, sd in zip(parameters, *_moments(mixture, integrated), strict=True):
        result["posterior"][name].attrs.update(mean=float(mean), sd=float(sd))
    if with_sites < a_chain:
        result.attrs["note"] = result["posterior"].attrs["note"] = (
            f"to bound memory, latent and log_likelihood hold {CHAINS * with_sites:,} of the "
            f"{CHAINS * a_chain:,} draws; the summaries in sites use no draws and are unaffected"
        )
    return result


def summarise_levels(design: Design, levels: Levels) -> posterior.SiteSummary:
    """From quantiles at `LIMIT_SCORES`."""
    with np.errstate(over="ignore"):  # far along a walk, a rate has no upper limit
        lower, upper = design.model.response.inverse_link(levels.quantiles.T)
    return posterior.SiteSummary(levels.mean, lower, upper, levels.above)


def _separation(mixture: Mixture, strategy: str | None) -> str | None:
    names = np.array(["Intercept", *mixture.engine.design.columns])[mixture.lopsided()].tolist()
    if not names:
        return None
    advice = {
        None: "intervals at the sites concerned may be too narrow",
        "full": "read it as a bound",
    }.get(strategy, "this strategy misplaces it, so use the method 'ep' or the strategy 'full'")
    return (
        f"the data bound {', '.join(map(repr, names))} on one side only, as when a group has no "
        f"methylated read, and the prior sets how far the effect reaches; {advice}"
    )


def _site_draws_a_chain(a_chain: int, n_sites: int, *, asked: bool) -> int:
    room = (_CELLS_ON_REQUEST if asked else _CELLS) // n_sites
    if not asked and room < CHAINS * a_chain:
        room = int(_SHARE_FOR_A_LOOK * room)
    return min(a_chain, max(room // CHAINS, 1))


def _draw(
    mixture: Mixture, integrated: Integrated, a_chain: int, with_sites: int, seed: int
) -> tuple[dict[str, np.ndarray], posterior.SiteDraws]:
    design, rng = mixture.engine.design, np.random.default_rng(seed)
    theta, node = draw_theta(
        integrated, mixture.engine.starts.widest_spacing, CHAINS * a_chain, rng
    )
    marked = np.tile(np.arange(a_chain) < with_sites, CHAINS)
    drawn = draw(mixture, mixture.points.of_node[node], marked, rng)

    def by_chain(array: np.ndarray) -> np.ndarray:
        return array.reshape(CHAINS, len(array) // CHAINS, array.shape[1])

    linear = by_chain(drawn.parameters)
    named = posterior.name_parameters(design, linear[..., 0], linear[..., 1:], by_chain(theta))
    first = {name: values[:, :with_sites] for name, values in named.items()}
    pointwise = log_likelihood_without_iid(
        design, by_chain(drawn.structured.compress(design.fitted, axis=1)), first
    )
    delta = None if drawn.delta is None else by_chain(drawn.delta)
    return named, posterior.SiteDraws(
        by_chain(drawn.nodes), delta, by_chain(drawn.structured), by_chain(drawn.eta), pointwise
    )


def _moments(mixture: Mixture, integrated: Integrated) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations by quadrature, the hyperparameters' on their own scale."""
    theta, weight = moment_nodes(integrated)
    named = posterior.name_hyperparameters(mixture.engine.design, theta)
    natural = np.column_stack([theta[:, :0], *named.values()])
    mean, covariance = weighted_moments(natural, weight)
    linear_mean, linear_sd = mixture.parameter_moments()
    return np.append(linear_mean, mean), np.append(linear_sd, np.sqrt(np.diag(covariance)))
