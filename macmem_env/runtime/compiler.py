"""Two changes to numba's compiler, which make it several times quicker on macmem's kernels.

numba compiles every function that a kernel names, and optimises each by itself before it inlines
it. Here, branches that the arguments' types rule out are dropped first, and a helper is optimised
only as a part of its kernel. The passes follow "Customizing the Compiler" in numba's manual.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions, get_definition, guard
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import (
    FindLiterallyCalls,
    InlineClosureLikes,
    InlineInlinables,
    IRProcessing,
    LiteralPropagationSubPipelinePass,
    LiteralUnroll,
    MakeFunctionToJitFunction,
    WithLifting,
)

from macmem_env.runtime.numba_internals import leave_unoptimised, optimise_once

STATIC_FUNCTIONS: set[Callable[..., Any]] = set()  # see `jit.static`

# Kernels have no inner functions, `with` blocks, literal types or arithmetic on whole arrays.
_NEEDLESS_PASSES = (
    InlineClosureLikes,
    InlineInlinables,
    MakeFunctionToJitFunction,
    WithLifting,
    FindLiterallyCalls,
    LiteralUnroll,
    LiteralPropagationSubPipelinePass,
    NopythonRewrites,
)


@register_pass(mutates_CFG=False, analysis_only=False)
class _EvaluateStaticCalls(FunctionPass):
    """Put the result in place of each call of a static function on an argument. numba's own
    passes then prune the branches that depend on it."""

    _name = "macmem_evaluate_static_calls"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        code = state.func_ir
        for block in code.blocks.values():
            for assignment in block.find_insts(ir.Assign):
                result = _static_result(code, assignment.value, state.args)
                if result is not None:
                    assignment.value = ir.Const(result, assignment.loc)
        code._definitions = build_definitions(code.blocks)
        return True


def _static_result(code: Any, expression: Any, argument_types: tuple[Any, ...]) -> Any:
    """The value of a static function's call on an argument, or None for any other expression."""
    if getattr(expression, "op", None) != "call" or len(expression.args) != 1:
        return None
    function = getattr(guard(get_definition, code, expression.func), "value", None)
    argument = guard(get_definition, code, expression.args[0])
    if not (isinstance(argument, ir.Arg) and callable(function) and function in STATIC_FUNCTIONS):
        return None
    return function(_stand_in(argument_types[argument.index]))


def _stand_in(numba_type: Any) -> Any:
    """For a named tuple, an object with the types of its fields. A tuple's type has its length."""
    if not hasattr(numba_type, "types") or not hasattr(numba_type, "fields"):
        return numba_type
    fields = zip(numba_type.fields, map(_stand_in, numba_type.types), strict=True)
    return SimpleNamespace(**dict(fields))


def _pipeline(state: Any) -> Any:
    pipeline = DefaultPassBuilder.define_nopython_pipeline(state)
    pipeline.passes = [entry for entry in pipeline.passes if entry[0] not in _NEEDLESS_PASSES]
    pipeline.add_pass_after(_EvaluateStaticCalls, IRProcessing)
    pipeline.finalize()
    return pipeline


class KernelCompiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        optimise_once(self.state)
        return [_pipeline(self.state)]


class HelperCompiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        leave_unoptimised(self.state)
        return [_pipeline(self.state)]
