"""From numba's LLVM IR to machine code, with each function optimised and assembled once.

numba's own library copies every callee into its caller, and optimises and assembles it again at
each level. Here a function that is always inlined stays IR, and any other becomes an object file
that its callers refer to by name.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba.core import codegen

from bayesmeth._core.structs import mark_arguments


class ObjectFile(NamedTuple):
    symbols: frozenset[str]  # of the functions that it defines
    code: bytes


class Library(codegen.JITCodeLibrary):
    """Of one function. `objects` has its machine code, after that of all that it calls."""

    objects: tuple[ObjectFile, ...] = ()

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            mark_arguments(function)
            if function.blocks and module.name == "wrapper":  # which only calls Python's C API
                function.attributes.add("optnone")
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _link(self) -> None:
        objects: list[ObjectFile] = []
        for library in dict.fromkeys(self._linking_libraries):
            objects += getattr(library, "objects", ())
            if type(library) is not Library:
                self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        self.objects = tuple(dict.fromkeys(objects))

    def finalize(self) -> None:
        self._codegen._check_llvm_bugs()
        self._link()
        module, machine = self._final_module, self._codegen._tm
        for function in module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.slp_vectorization = False
        passes = llvm.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
        self._finalize_dynamic_globals()
        defined = (each for each in module.functions if not each.is_declaration)
        symbols = frozenset(each.name for each in defined if each.linkage == llvm.Linkage.external)
        self.load((*self.objects, ObjectFile(symbols, machine.emit_object(module))))

    def load(self, objects: tuple[ObjectFile, ...]) -> None:
        engine = self._codegen._engine
        for symbols, code in objects:
            if not symbols <= engine._defined_symbols:
                engine._ee.add_object_file(llvm.ObjectFileRef.from_data(code))
                engine._defined_symbols |= symbols
        engine.finalize_object()
        self.objects, self._finalized = objects, True


class InlinedLibrary(Library):
    """It has no machine code of its own, and so no environment to set."""

    def finalize(self) -> None:
        self._link()
        self._finalized = True

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None)
