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
from numba.core import caching, compiler, types
from numba.extending import intrinsic, lower_builtin, register_jitable, type_callable

from bayesmeth._core.linking import InlinedLibrary, Library

_PACKAGE = Path(__file__).parents[1]
_CORE_IMPORT = re.compile(r"^from bayesmeth\.(_core[\w.]*) import (\w+(?:, \w+)*)?", re.MULTILINE)
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
# They serve `with`, literal_unroll and array expressions, and take a tenth of the time.
_UNUSED_PASSES = {"with_lifting", "find_literally", "literal_unroll", "nopython_rewrites"}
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
    return _dispatcher(function, forceinline=True, no_cpython_wrapper=True, _nrt=False)


class generic:
    """An operation on a solver or a likelihood, which is its first argument.

    It is that object's method of the same name. Without one, it is a `kernel` for a NamedTuple, and
    plain Python for any other object.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.py_func, self._compiled = function, kernel(function)
        self._numba_type_ = typeof(self._compiled)

    def __call__(self, subject: Any, *args: Any) -> Any:
        if method := getattr(subject, self.py_func.__name__, None):
            return method(*args)
        return (self._compiled if isinstance(subject, tuple) else self.py_func)(subject, *args)


def by_class(kernels: dict[type, Any]) -> Any:
    """One operation, from a kernel for each kind of NamedTuple that it takes."""

    def chosen(kind: type) -> Any:
        return next(each for base, each in kernels.items() if issubclass(kind, base))

    def operation(subject: Any) -> None:
        chosen(type(subject))(subject)

    @lower_builtin(operation, types.Any)
    def _emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        own = typeof(chosen(signature.args[0].instance_class))
        signature = context.typing_context.resolve_function_type(own, signature.args, {})
        return context.get_function(own, signature)(builder, args)

    type_callable(operation)(lambda typing: lambda subject: types.none)
    return operation


def either(function: Callable[..., Any]) -> Any:
    """Plain Python when Python calls it, and compiled when compiled code does."""
    return register_jitable(pipeline_class=_Compiler, **_OPTIONS)(function)


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """numba would compile it again for each constant that a caller passes."""
    dispatcher = numba.njit(pipeline_class=_Compiler, **_OPTIONS, **options)(function)
    typed = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, named: typed([*map(types.unliteral, args)], named)
    return dispatcher


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    # Called from an `inline`, it would inherit that option, and be cached without machine code.
    dispatcher = _dispatcher(function, nogil=True, forceinline=False, **options)
    if _Locator.from_function(function, function.__code__.co_filename):
        dispatcher._cache = _MachineCodeCache(function)
    return dispatcher


class _Compiler(compiler.Compiler):
    """Says why the first run is slow. Code that is loaded from the cache never comes here."""

    def define_pipelines(self) -> Any:
        kept = "once" if _cache_root() else _ADVICE
        _say_once(f"compiling for this machine, under half a minute ({kept})")
        state = self.state
        kind = InlinedLibrary if state.flags.forceinline else Library
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]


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

    def reduce(self, result: Any) -> Any:
        result.fndesc.typemap = result.fndesc.calltypes = None  # which are large, and not needed
        return result.library.objects, result.fndesc, result.environment, result.signature

    def rebuild(self, context: Any, payload: Any) -> Any:
        objects, description, environment, signature = payload
        library = Library(context.codegen(), description.qualname)
        library.load(objects)
        return compiler.compile_result(
            typing_context=context.typing_context,
            target_context=context,
            entry_point=context.get_executable(library, description, environment),
            signature=signature,
            objectmode=False,
            lifted=(),
            fndesc=description,
            library=library,
            environment=environment,
        )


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


# Calling a compiled function by its address, so that one caller serves every family or term.


def address(function: Any, *args: Any) -> int:
    """Of the version for arguments like these."""
    kinds = tuple(each if isinstance(each, types.Type) else typeof(each) for each in args)
    function.compile(kinds)
    result = function.overloads[kinds]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


@intrinsic
def call(typing: Any, where: Any, args: Any) -> Any:
    """With a tuple of arguments, whose types nothing checks."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, tuple(args)
        function = convention.get_function_type(types.none, kinds).as_pointer()
        unpacked = [builder.extract_value(values[1], i) for i in range(len(kinds))]
        target = builder.inttoptr(values[0], function)
        status, result = convention.call_function(builder, target, types.none, kinds, unpacked)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return result

    return types.none(where, args), emit
