"""A system compiled for some number of lanes."""

import ctypes
from functools import lru_cache

import numpy as np

from kermack._engine.driver import ARGUMENTS, emit_driver
from kermack._engine.equations import Equations, emit_equations
from kermack._engine.ir import INT, Module
from kermack._engine.layout import Control, Frame, Layout
from kermack._engine.native import Library
from kermack._language.graph import Array
from kermack._language.system import System


def aligned(cells: int, width: int) -> Array:
    """Zeroed cells that start on a cache line."""
    block = np.zeros(cells * width + 8)
    skip = -block.ctypes.data % 64 // 8
    return block[skip : skip + cells * width].reshape(cells, width)


class Kernel:
    """With `driven`, it has `solve`. Otherwise it has the pieces for a solver outside to call.

    The pieces work on the time and state in the workspace: `begin`, `settle_all`, `slope`, which
    fills the first slope, and `due`, which says whether any watched event is due.
    """

    def __init__(self, system: System, width: int, driven: bool) -> None:
        self.layout = Layout(system, width)
        module = Module()
        equations = emit_equations(module, self.layout)
        (emit_driver if driven else _emit_pieces)(module, self.layout, equations)
        self._library = Library(str(module))
        pointers = [ctypes.c_void_p] * 2
        if driven:
            kinds = [ctypes.c_int64 if k == INT else ctypes.c_void_p for k in ARGUMENTS.values()]
            self.solve = self._library.function("solve", pointers + kinds)
        else:
            self.begin = self._library.function("begin", pointers)
            self.settle = self._library.function("settle_all", pointers)
            self.slope = self._library.function("slope", pointers)
            self.due = self._library.function("due", pointers, ctypes.c_int64)

    def workspace(self) -> Array:
        return aligned(self.layout.size, self.layout.width)


def _emit_pieces(module: Module, layout: Layout, equations: Equations) -> None:
    frame = Frame(module, layout, "settle_all")
    frame.call(equations.settle, frame.lanes(1))
    frame.function.finish()

    frame = Frame(module, layout, "slope")
    frame.call(equations.rates, frame.work[Control.TIME], frame.state, frame.slopes[0])
    frame.function.finish()

    frame = Frame(module, layout, "due", result=INT)
    due = frame.lanes(0)
    if equations.watch:
        due = frame.call(equations.watch, frame.work[Control.TIME], frame.state)
    frame.function.finish(due.differs(0).bits())


@lru_cache(maxsize=64)
def compiled(system: System, width: int, driven: bool = True) -> Kernel:
    return Kernel(system, width, driven)
