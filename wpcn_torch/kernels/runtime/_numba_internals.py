"""The quick way to compile and load. It uses Numba's internals, so only tried versions get it."""

import gc
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any

import numba
from llvmlite.binding import Linkage, create_pass_builder, create_pipeline_tuning_options
from numba.core import serialize
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from ._cache import file_name, load, store
from ._notice import Notice, compiling, say_not_stored


class _Unbuilt(JITCodeLibrary):
    """A function's code, which is optimised and built only as part of an entry point.

    Numba would do both again at each level of the call tree, which takes three times as long.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _ForCallers(Compiler):
    def compile_extra(self, function: Any) -> Any:
        codegen = copy(self.state.targetctx.codegen())
        codegen.set_env = lambda *_: None  # only built code has an environment
        self.state.library = _Unbuilt(codegen, function.__qualname__)
        return super().compile_extra(function)


class _Whole(JITCodeLibrary):
    """An entry point with all that it calls, which nothing else will link to."""

    def _optimize_final_module(self) -> None:
        # Private functions can be specialised. Numba's first pass only prunes reference counts.
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        # Most loops are short, so unrolling them costs time, both to compile and to run.
        tuning = create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = tuning.slp_vectorization = True
        tuning.loop_unrolling = tuning.loop_interleaving = False
        builder = create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _ForPython(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


# No kernel allocates, so none counts references, or has array expressions to rewrite.
_OPTIONS: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True, "no_rewrites": True}
ENTRY_OPTIONS: dict[str, Any] = _OPTIONS | {"pipeline_class": _ForPython}
KERNEL_OPTIONS: dict[str, Any] = _OPTIONS | {"pipeline_class": _ForCallers}
_results: list[Any] = []  # the code lives only as long as these do


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the garbage collector, which would take a tenth of the compiler's time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def _without_negative_indices() -> Iterator[None]:
    """Compile array indexing without the test for negative indices, which saves 5%."""
    from numba.np import arrayobj  # which a process that only loads need not wait for

    usual = arrayobj.fix_integer_index

    def index(context: Any, builder: Any, kind: Any, value: Any, size: Any) -> Any:
        if isinstance(context.active_code_library, _Unbuilt):
            return context.cast(builder, value, kind, numba.types.intp)
        return usual(context, builder, kind, value, size)

    arrayobj.fix_integer_index = index
    try:
        yield
    finally:
        arrayobj.fix_integer_index = usual


def build(
    function: Callable[..., None],
    signature: tuple[Any, ...],
    options: dict[str, Any],
    notice: Notice | None,
) -> Callable[..., None] | None:
    """The machine code of `function`, from the cache. Without a `notice` it compiles nothing."""
    dispatcher: Any = numba.njit(function, **options)
    context = dispatcher.targetctx
    machine = context.codegen().magic_tuple(), sys.implementation.cache_tag, numba.__version__
    name = file_name(function.__name__, machine, signature, numba.config.BOUNDSCHECK)  # type: ignore[attr-defined]
    with global_compiler_lock:
        if (code := load(name)) is not None:
            # Numba's own way would first import the whole compiler, and SciPy.
            rtsys.initialize(context)
            result = CompileResult._rebuild(context, *pickle.loads(code))
        elif notice is None:
            return None
        else:
            with compiling(notice), _without_garbage_collection(), _without_negative_indices():
                dispatcher.compile(signature)
            result = dispatcher.overloads[signature]
            if not store(name, serialize.dumps(result._reduce())):
                say_not_stored(notice.title)
    _results.append(result)
    return result.entry_point
