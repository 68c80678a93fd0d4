"""All that looks inside a jaxpr, which is JAX's record of what a function computes."""

from vopt._core.programs.capturing import Code, Program, Types, capture, is_number, types_of
from vopt._core.programs.compiling import (
    KEPT_PROGRAMS,
    compile_ahead,
    compiled,
    compiled_runner,
    evaluate,
    staged,
)
from vopt._core.programs.fingerprints import of_array as digest_of
from vopt._core.programs.operations import (
    Body,
    Operation,
    Rule,
    inputs_of,
    interpret,
    operations_of,
    trace,
    walker,
)
from vopt._core.programs.primitives import Trait

__all__ = [
    "KEPT_PROGRAMS",
    "Body",
    "Code",
    "Operation",
    "Program",
    "Rule",
    "Trait",
    "Types",
    "capture",
    "compile_ahead",
    "compiled",
    "compiled_runner",
    "digest_of",
    "evaluate",
    "inputs_of",
    "interpret",
    "is_number",
    "operations_of",
    "staged",
    "trace",
    "types_of",
    "walker",
]
