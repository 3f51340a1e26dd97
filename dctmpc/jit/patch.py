"""All that reaches into Numba's private parts, for the versions that `kernels` names.

Each kernel becomes machine code once, and its callers call that. Numba would copy a callee into every caller, and
optimise and translate it again at each level.
"""

import gc
import importlib
import pickle
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numba
from llvmlite.binding import Linkage
from numba.core import codegen, compiler, compiler_lock, itanium_mangler, serialize, typed_passes, untyped_passes

from dctmpc.jit.keys import kernel_key

# Sums may be reordered, so that they vectorise. The flags that assume away NaN and infinity stay off,
# because a certificate has to notice both.
_REORDERED = {"contract", "reassoc", "nsz"}
# The proof bounds each operation's rounding, so its arithmetic must run as it is written.
_AS_WRITTEN = "dctmpc.proof."
# These kernels are half of the code, and gain nothing from vectorising or from a second set of passes.
_PLAIN = ("dctmpc.proof.", "dctmpc.estimation.")
# They inline closures and fuse expressions of whole arrays. Kernels have loops instead.
_UNUSED = (untyped_passes.InlineClosureLikes, typed_passes.NopythonRewrites)


def dispatcher_for(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """One that does not compile the function once more for each constant that it is called with."""
    hidden = options["forceinline"] or not options["_nrt"]
    options = options | {"fastmath": not function.__module__.startswith(_AS_WRITTEN) and _REORDERED}
    dispatcher = numba.njit(**options, no_cpython_wrapper=hidden, no_cfunc_wrapper=True, pipeline_class=_Compiler)(
        function
    )
    typed = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, named: typed(tuple(map(numba.types.unliteral, arguments)), named)
    if hidden:  # Numba would call a null pointer

        def refuse(*_: Any) -> None:
            raise TypeError(f"Only kernels can call {function.__name__}. Try kernel({function.__name__}.py_func).")

        dispatcher._insert, dispatcher._compile_for_args = lambda *_: None, refuse
    return dispatcher


@compiler_lock.global_compiler_lock
def load_or_compile(dispatcher: Any, arguments: Any, stored: bytes | None) -> bytes | None:
    """Returns what to store, if it compiled."""
    context, made, collecting = dispatcher.targetctx, None, gc.isenabled()
    gc.disable()  # Python would spend a tenth of the time looking for garbage among the compiler's objects.
    try:
        context.refresh()
        callees, reduced = pickle.loads(stored) if stored else ((), None)
        if reduced and all(callee.loaded() for callee in callees):
            result = compiler.CompileResult._rebuild(context, *reduced)
            context.insert_user_function(result.entry_point, result.fndesc, [result.library])
            dispatcher.add_overload(result)
        else:
            type(dispatcher).compile(dispatcher, arguments)
            result = dispatcher.overloads[arguments]
            if not result.library.has_dynamic_globals:  # those are addresses in this process
                made = serialize.dumps((list(result.library.callees), result._reduce()))
    finally:
        if collecting:
            gc.enable()
    result.library.callee = _Callee(dispatcher.__module__, dispatcher.__name__, arguments, result.fndesc.mangled_name)
    return made


class _Callee(NamedTuple):
    """Where to find a kernel, the types of its arguments, and the name of its machine code."""

    module: str
    name: str
    arguments: Any
    symbol: str

    def loaded(self) -> bool:
        """Load or compile it. Returns whether it has that name still: a call to a missing one would crash."""
        dispatcher = getattr(importlib.import_module(self.module), self.name)
        dispatcher.compile(self.arguments)
        return bool(dispatcher.overloads[self.arguments].fndesc.mangled_name == self.symbol)


class _Separate(codegen.JITCodeLibrary):
    """It only names the kernels that it calls. The engine finds them among those that the process has loaded."""

    def __init__(self, state: Any) -> None:
        super().__init__(state.targetctx.codegen(), state.func_id.func_qualname)
        self._thorough = not state.func_id.modname.startswith(_PLAIN)
        self.callees: dict[_Callee, None] = {}
        self.enable_object_caching()

    def add_linking_library(self, library: Any) -> None:
        if hasattr(library, "callee"):
            self.callees[library.callee] = None
        else:
            super().add_linking_library(library)
            self.callees |= getattr(library, "callees", {})

    def _optimize_functions(self, module: Any) -> None:
        """As Numba's, without building a set of passes for each mere declaration."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if self._thorough and not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        """What was merged into it stays its own, since another process may have given other code the same name."""
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = Linkage.internal
        early = {"loop_vectorize": False, "slp_vectorize": False, "opt": 0, "cost": "cheap"}
        for options in (early, {"loop_vectorize": self._thorough}):
            passes, builder = self._codegen._module_pass_manager(**options)
            passes.run(self._final_module, builder)


class _Merged(_Separate):
    """It is optimised and translated only as part of its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """With no machine code, there is no place to put its environment."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class _Flags(compiler.Flags):
    """Numba compares these for each operation that it types, and its own way takes a tenth of the time to compile."""

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: Any) -> bool:
        return bool(self._values == other._values)


class _Compiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.flags = _Flags(self.state.flags)
        return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0] not in _UNUSED]
        pipeline.finalize()
        return [pipeline]

    def _compile_bytecode(self) -> Any:
        """A separate function's symbol holds its key, so it is the same in every process."""
        state = self.state
        if state.flags.forceinline:
            state.library = _Merged(state)
        else:
            state.func_id.unique_id = int(kernel_key(state.func_id.func, state.args, allocates=state.flags.nrt), 16)
            state.targetctx = state.targetctx.subtarget(mangler=_symbol)
            state.library = _Separate(state)
        return super()._compile_bytecode()


def _symbol(name: str, arguments: Any, *, abi_tags: Any = (), uid: int | None = None) -> str:
    """Without Numba's tag for the options, which lists a set in an order that changes from process to process."""
    return str(itanium_mangler.mangle(name, arguments, uid=uid))
