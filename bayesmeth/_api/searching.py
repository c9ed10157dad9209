"""What every kind of selection is asked for, and how it starts its search."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesmeth._api.mjmcmc import Budget, as_limits
from bayesmeth._design.design import Design
from bayesmeth._results.provenance import provenance
from bayesmeth._search.checkpoint import Checkpoint
from bayesmeth._search.ledger import BatchFunction
from bayesmeth._search.run import Limits, Outcome, Progress, search
from bayesmeth._spec.model import Model
from bayesmeth._version import __version__


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `select`, checked."""

    models: Budget
    steps: int | None
    seconds: float | None
    seed: int
    rescore: str | None
    guided: bool
    threshold: float | None
    checkpoint: str | Path | None
    progress: Progress | None

    def limits(self, n_bits: int) -> Limits:
        return as_limits(self.models, self.steps, self.seconds, n_bits)

    def store(self, model: Model, design: Design, n_bits: int, **more: Any) -> Checkpoint | None:
        """The checkpoint, if one is wanted. A resumed run must also share `more`."""
        if self.checkpoint is None:
            return None
        identity = {
            "bayesmeth version": __version__,
            "model": model.to_toml(),
            "table of sites": design.fingerprint(),
            "seed": self.seed,
            "guided setting": self.guided,
        }
        return Checkpoint(self.checkpoint, n_bits, identity | more)

    def search(
        self,
        score: BatchFunction,
        n_bits: int,
        log_prior: BatchFunction,
        threads: int,
        store: Checkpoint | None,
    ) -> Outcome:
        return search(
            score,
            n_bits,
            self.limits(n_bits),
            seed=self.seed,
            log_prior=log_prior,
            guided=self.guided,
            threads=threads,
            checkpoint=store,
            progress=self.progress,
        )

    def attrs(self, model: Model, n_bits: int, **more: Any) -> dict[str, Any]:
        settings = self.limits(n_bits)._asdict() | more
        settings |= {"guided": self.guided, "rescore": self.rescore, "threshold": self.threshold}
        return provenance("selection", spec=model.to_toml(), seed=self.seed, settings=settings)
