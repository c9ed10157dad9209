"""What a family or a latent term of your own is made from. See "Add a family or a term"."""

from collections.abc import Callable
from typing import Any, TypeVar

from bayesmeth._errors import InputError
from bayesmeth.families import FAMILIES
from bayesmeth.families.base import Family, Level
from bayesmeth.model.priors import Parameter
from bayesmeth.terms import TERMS
from bayesmeth.terms.base import Process, by_history

__all__ = ["Family", "Level", "Parameter", "Process", "by_history", "register"]

_BUILT_IN = {*FAMILIES, *TERMS}
_Class = TypeVar("_Class", bound=type)


def register(name: str) -> Callable[[_Class], _Class]:
    """A decorator that makes a subclass of `Family` or `Process` known to models.

    The manual's page "Add a family or a term" shows how to write one of each.

    Parameters
    ----------
    name
        A word in lower case, for the key `family` or `kind`. Using it again replaces the class.

    Examples
    --------
    >>> from bayesmeth.extend import Process, by_history, register
    >>> @register("walk")
    ... class Walk(Process):
    ...     by_rank, stationary = True, False
    ...     def conditionals(self, xp, theta, gap, history):
    ...         return [by_history(history, [0, 1])], by_history(history, [100, xp.exp(-theta[0])])
    >>> bm.Model("y ~ walk(t)").latent[0].kind
    'walk'
    """
    if (
        not isinstance(name, str)
        or not name.replace("-", "_").isidentifier()
        or name != name.lower()
    ):
        raise InputError(
            f'register takes a word in lower case, as in @register("gamma"), not {name!r:.60}'
        )
    if name in _BUILT_IN:
        raise InputError(f"{name!r} is built in; register yours under another name")

    def add(own: Any) -> Any:
        if not (isinstance(own, type) and issubclass(own, Family | Process)):
            raise InputError(f"{own!r:.60} is neither a Family nor a Process; subclass one of them")
        missing = sorted(own.__abstractmethods__)
        if issubclass(own, Process) and own.conditionals is Process.conditionals:
            missing.append("conditionals")
        if missing:
            raise InputError(f"the class {own.__name__} lacks {' and '.join(missing)}; define that")
        registry: dict[str, Any] = FAMILIES if issubclass(own, Family) else TERMS
        registry[name] = own
        return own

    return add
