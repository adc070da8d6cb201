"""Triton's interpreter, as the tests run it: sooner, and watched for races.

Triton chooses its interpreter when it is imported, so a process is in that mode or not throughout.
"""

import contextlib
import os
import traceback
from unittest import mock

import numpy as np

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"


def hasten():
    """Drop work that changes no value, and is much of the interpreter's time.

    It patches ``triton.language`` afresh at every call of a device function, and checks every sum
    of integers for an overflow that it then ignores.
    """
    from triton.runtime import interpreter

    patched = set()
    launch, call = interpreter.GridExecutor.__call__, interpreter.InterpretedFunction.__call__

    def launch_afresh(executor, *args, **kwargs):
        patched.clear()
        return launch(executor, *args, **kwargs)

    def call_patched_once(function, *args, **kwargs):
        if function.fn.__module__ in patched:
            return function.rewrite()(*args, **kwargs)
        patched.add(function.fn.__module__)
        return call(function, *args, **kwargs)

    interpreter.GridExecutor.__call__ = launch_afresh
    interpreter.InterpretedFunction.__call__ = call_patched_once
    object.__setattr__(interpreter.interpreter_builder.options, "sanitize_overflow", False)


@contextlib.contextmanager
def watching_for_races():
    """Yield a list of the accesses that a GPU's threads could make in another order.

    The interpreter runs a program as one thread. On a GPU, any thread may hold any entry, so
    between two barriers no address may be both written and read, or written twice.
    """
    from triton.runtime.interpreter import InterpreterBuilder as Builder

    races, read, written = [], set(), set()

    def words(pointers, mask):
        addresses = pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)]
        width = pointers.get_element_ty().primitive_bitwidth // 8
        return {*addresses.tolist(), *(addresses + (width - 4)).tolist()}

    def before(name, action):
        method = getattr(Builder, name)
        return mock.patch.object(Builder, name, lambda *a: action(*a[1:]) or method(*a))

    def note(kind):
        frames = [x for x in traceback.extract_stack() if "_kernels" in x.filename][-2:]
        races.append((kind, *(f"{x.name}:{x.lineno}" for x in frames)))

    def load(pointers, mask, *_):
        places = words(pointers, mask)
        if places & written:
            note("read after write")
        read.update(places)

    def store(pointers, _, mask, *__):
        places = words(pointers, mask)
        if places & read or places & written:
            note("write after read or write")
        written.update(places)

    def forget(*_):
        read.clear()
        written.clear()

    with (
        before("create_masked_load", load),
        before("create_masked_store", store),
        before("create_barrier", forget),
        before("set_grid_idx", forget),
    ):
        yield races
