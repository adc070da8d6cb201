"""Decode a kernel's PTX, which is the assembly language that Triton hands to NVIDIA's tools."""

import collections
import functools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import library

SPECIAL = ["%tid.x", "%laneid", *(f"%{n}ctaid.{axis}" for n in ("", "n") for axis in "xyz")]
# These give the usual rounding, a hint to the caches, or what the operands also show.
_WITHOUT_EFFECT = re.compile(r"rn|sync|aligned|uni|c[ag]|nc|L[12]::\w+|[vx][124]")
_REGISTER = re.compile(r"%(p|rs|r|rd|f|fd)\d+|%?(tmp|temp|_)")
_STATEMENT = re.compile(r"(?:@(!?)(\S+)\s+)?(\S+)\s*(.*)")
_OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|[^\s,]+")
_NAME = re.compile(r"[^\s,{}\[\]+]+")


class Fault(BaseException):
    """A kernel did what a GPU would not forgive. It is no Exception, so no fallback catches it."""


class Statement(NamedTuple):
    place: str  # The file and line of the Python that it was compiled from.
    text: str


class Kernel:
    """A kernel's code, loaded into the machine."""

    def __init__(self, ptx):
        head, body = ptx.split(".entry", 1)[1].split("{", 1)
        parameters = re.findall(r"\.param \.[a-z](\d+)[^,)]*?(\w+)\s*[,)]", head)
        files = dict(re.findall(r'\.file\s+(\d+) "([^"]+)"', ptx))
        self.statements, labels = _statements(re.split(r"\.section|\.file", body)[0], files)
        decoded = [_decode(statement, labels) for statement in self.statements]

        names = dict.fromkeys(name for *_, operands in decoded for name in operands)
        given = SPECIAL + [name for _, name in parameters]
        constants = [name for name in names if name not in given and not _REGISTER.fullmatch(name)]
        numbers = {name: k for k, name in enumerate(dict.fromkeys([*given, *constants, *names]))}
        # A row holds the guard, the fields from ``_decode``, and then the operands.
        rows = []
        for _, guard, fields, operands in decoded:
            rows += [numbers[guard] if guard else -1, *fields, *map(numbers.get, operands)]

        self.executed = np.zeros(len(decoded), np.int64)
        opcodes = np.array([opcode for opcode, *_ in decoded], np.uint64)
        sizes = np.array([int(bits) // 8 for bits, _ in parameters], np.int32)
        values = np.array([_constant(name) for name in constants], np.uint64)
        self._arrays = rows, *_ = np.array(rows, np.int32), sizes, values
        self.handle = library.load().emulator_load(
            *(opcodes.ctypes.data, rows.ctypes.data, len(opcodes)),
            *(sizes.ctypes.data, len(sizes), values.ctypes.data, len(values)),
            *(len(numbers), self.executed.ctypes.data),
        )

    def profile(self):
        """Return the warp instructions that each line of Python has run so far."""
        counts = collections.Counter()
        for statement, count in zip(self.statements, self.executed.tolist(), strict=True):
            counts[statement.place] += count
        return +counts


def _statements(body, files):
    """Return the instructions, and the position among them of each label."""
    statements, labels, place = [], {}, ""
    for line in body.splitlines():
        line = line.split("//")[0].strip()
        if found := re.match(r"\.loc\s+(\d+) (\d+)", line):
            place = f"{'/'.join(Path(files[found[1]]).parts[-2:])}:{found[2]}"
        elif line.endswith(":"):
            labels[line[:-1]] = len(statements)
        else:
            texts = (text.lstrip("{} \t").strip() for text in line.split(";"))
            statements += [Statement(place, text) for text in texts if text and text[0] != "."]
    return statements, labels


def _decode(statement, labels):
    """Return the opcode, the guard, the other fields of an ``Instruction``, and the operands."""
    negated, guard, name, rest = _STATEMENT.match(statement.text).groups()
    groups = []
    for operand in _OPERAND.findall(rest):
        is_bare_address = operand[0] == "[" and "+" not in operand
        groups.append(_NAME.findall(operand) + ["0"] * is_bare_address)
    target = labels[groups.pop()[0]] if name.startswith("bra") else 0
    outputs = groups.pop(0) if groups and not name.startswith(("st", "bar")) else []
    inputs = [operand for group in groups for operand in group]
    if name.startswith("mov") and len(outputs) + len(inputs) > 2:
        name = name.replace("mov", "join" if len(inputs) > 1 else "split")

    opcode = _opcode(name)
    if opcode is None:
        raise Fault(f"The emulator does not know `{statement.text}`, from {statement.place}")
    wide = bool(outputs) and outputs[0].startswith(("%rd", "%fd"))
    fields = bool(negated), wide, target, len(outputs), len(inputs)
    return opcode, guard, fields, outputs + inputs


@functools.cache
def _opcode(name):
    """Return the address of an opcode's entry in the machine's table, or None."""
    name = re.sub(r"\.b(\d+)", r".u\1", name.replace("::cta", "").replace("::func", ""))
    parts = [part for part in name.split(".") if not _WITHOUT_EFFECT.fullmatch(part)]
    parts.sort(key=lambda part: part == "ftz")
    return library.load().emulator_opcode(".".join(parts).encode())


def _constant(text):
    if text == "global_smem":  # Shared memory begins at address zero.
        return 0
    if re.fullmatch(r"0[fFdD][0-9a-fA-F]{8,16}", text):  # A float is given by its bits.
        return int(text[2:], 16)
    if re.match(r"-?\d", text):
        return int(text.rstrip("U"), 0) % 2**64
    raise Fault(f"The emulator does not know the symbol `{text}`")
