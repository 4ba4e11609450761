"""How Numba makes our machine code: once for each entry.

Left to itself, it optimises and assembles every kernel with all that it calls, so the innermost are done again at
each level above them. That was two thirds of the time that a first run took.
"""

from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler


class _Part(codegen.JITCodeLibrary):
    """The code of a kernel that only other kernels call. It is left as it is, for their entry to take in."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)  # with no machine code, there is nowhere to put one

    def _optimize_final_module(self) -> None:
        """Do nothing."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class PartCompiler(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _Part(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)
