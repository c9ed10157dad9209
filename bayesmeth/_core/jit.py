"""How the core is compiled, and where the machine code is kept.

numba's settings and event listeners serve the whole process, so none is touched: each of our
functions gets its own compiler and cache.
"""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba import typeof
from numba.core import caching, cgutils, compiler, types
from numba.extending import intrinsic, overload, register_jitable

_PACKAGE = Path(__file__).parents[1]
_CORE_IMPORT = re.compile(r"^from bayesmeth\.(_core[\w.]*) import (\w+(?:, \w+)*)?", re.MULTILINE)
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_ADVICE = "set NUMBA_CACHE_DIR to a writable folder to keep it"

# An index that cannot be negative spares the test for one that counts from the end.
unsigned: Any = numba.uintp


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, cache on disk, and release the GIL."""
    return _cached(function)


def kernel(function: Callable[..., Any]) -> Any:
    """As `compiled`, for a loop that allocates nothing and so needs no reference counts."""
    return _cached(function, _nrt=False)


def inline(function: Callable[..., Any]) -> Any:
    """A piece of a kernel. It may take and return lanes, and Python cannot call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


class generic:
    """An operation on a solver or a likelihood, which is its first argument.

    It is that object's method of the same name. Without one, it is a `kernel` for a NamedTuple, and
    plain Python for any other object.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.py_func, self._compiled = function, kernel(function)
        # In compiled code its body is pasted in, which spares numba a round of optimising.
        self.targetoptions = {"inline": "always"}
        self._numba_type_ = typeof(self._compiled)

    def __call__(self, subject: Any, *args: Any) -> Any:
        if method := getattr(subject, self.py_func.__name__, None):
            return method(*args)
        return (self._compiled if isinstance(subject, tuple) else self.py_func)(subject, *args)

    def address(self, *args: Any) -> int:
        return address(self._compiled, *args)


def by_class(kernels: dict[type, Any]) -> Any:
    """One operation, from a kernel for each kind of NamedTuple that it takes."""

    def chosen(kind: type) -> Any:
        return next(each for base, each in kernels.items() if issubclass(kind, base))

    def operation(subject: Any) -> None:
        chosen(type(subject))(subject)

    @overload(operation, inline="always", strict=False)
    def _when_compiled(subject: Any) -> Any:
        own = chosen(subject.instance_class)
        return lambda subject: own(subject)

    return operation


def either(function: Callable[..., Any]) -> Any:
    """Plain Python when Python calls it, and compiled when compiled code does."""
    return register_jitable(**_OPTIONS)(function)


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    jit = numba.njit(nogil=True, pipeline_class=_AnnouncingCompiler, **_OPTIONS, **options)
    dispatcher = jit(function)
    if _Locator.from_function(function, function.__code__.co_filename):
        dispatcher._cache = _MachineCodeCache(function)
    return dispatcher


class _AnnouncingCompiler(compiler.Compiler):
    """Says why the first run is slow. Code that is loaded from the cache never comes here."""

    def define_pipelines(self) -> Any:
        kept = "once" if _cache_root() else _ADVICE
        _say_once(f"compiling for this machine, under a minute ({kept})")
        return super().define_pipelines()


class _Locator(caching._SourceFileBackedLocatorMixin, caching._CacheLocator):
    """numba notices an edit to a function's own file, but not to the files of those that it calls.

    So the folder is named after them all.
    """

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._py_file, self._lineno = file, function.__code__.co_firstlineno
        self._folder = _cache_root()

    def get_cache_path(self) -> str:
        if self._folder is None:
            raise PermissionError  # to numba, a locator that does not apply
        file = self._py_file
        return str(self._folder / _digest(Path(file)) / self.get_suitable_cache_subpath(file))


class _LocatedResults(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]


class _MachineCodeCache(caching.FunctionCache):
    _impl_class = _LocatedResults

    def save_overload(self, signature: Any, result: Any) -> None:
        """On a full disk the code still runs."""
        try:
            super().save_overload(signature, result)
        except OSError as error:
            _say_once(f"cannot keep compiled code in {_cache_root()}: {error.strerror}; {_ADVICE}")


@cache
def _say_once(line: str) -> None:
    print(f"bayesmeth: {line}", file=sys.stderr)


@cache
def _digest(path: Path) -> str:
    sources = b"".join(each.read_bytes() for each in sorted(_sources(path)))
    return hashlib.sha256(sources).hexdigest()[:16]


@cache
def _sources(path: Path) -> frozenset[Path]:
    """A file of the core and those that it imports, directly or not."""
    found = {path}
    for module, names in _CORE_IMPORT.findall(path.read_text(encoding="utf-8")):
        base = _PACKAGE.joinpath(*module.split("."))
        for candidate in (base, *(base / name for name in names.split(", ") if name)):
            if (imported := candidate.with_suffix(".py")).is_file():
                found |= _sources(imported)
    return frozenset(found)


@cache
def _cache_root() -> Path | None:
    """The first folder that can be written. With none, every process compiles afresh."""
    folders = [platformdirs.user_cache_path("bayesmeth"), _PACKAGE / "__pycache__"]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        folders.insert(0, Path(chosen) / "bayesmeth")
    for folder in folders:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


# Calling a compiled function by its address.
#
# numba copies every callee into its caller and optimises it again, which for the evaluator in the
# search for modes takes longer than all the other compiling together.


def address(function: Any, *args: Any) -> int:
    """Of the version for arguments like these."""
    kinds = tuple(each if isinstance(each, types.Type) else typeof(each) for each in args)
    function.compile(kinds)
    result = function.overloads[kinds]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def reference_type(value: Any) -> Any:
    """For `address`: the type of an argument that is passed by `reference`, and read as `[0]`."""
    return types.CPointer(typeof(value))


@intrinsic
def reference(typing: Any, value: Any) -> Any:
    """A plain number that stands for a large value while the caller runs and keeps that value.

    Code that only hands it on then compiles several times faster.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = cgutils.alloca_once_value(builder, args[0])
        return builder.ptrtoint(place, context.get_value_type(types.intp))

    return types.intp(value), emit


def _caller(returned: Any) -> Any:
    @intrinsic
    def call_at(typing: Any, where: Any, args: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convention, kinds = context.call_conv, tuple(args)
            function = convention.get_function_type(returned, kinds).as_pointer()
            unpacked = [builder.extract_value(values[1], i) for i in range(len(kinds))]
            target = builder.inttoptr(values[0], function)
            status, result = convention.call_function(builder, target, returned, kinds, unpacked)
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)
            return result

        return returned(where, args), emit

    return call_at


# Each takes an address and a tuple of arguments, whose types nothing checks.
call, call_for_vector = _caller(types.none), _caller(types.float64[::1])
