"""Counts what a compiled program would ask of an accelerator, from its text."""

import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = (\(.*?\)|\S+) ([\w-]+)\((.*)$", re.M)
_FREE = "parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"


class Launches(NamedTuple):
    kernels: int
    round_trips: int  # Loops of unknown length, and branches. The host has to wait for each decision.
    written_bytes: int


def count_launches(text: str) -> Launches:
    """Counts a launch for each fusion, product, copy and the like, times the known lengths of the loops around it."""
    computations = {match[2]: match for match in _COMPUTATION.finditer(text)}

    def count(name: str) -> Launches:
        parts = [Launches(0, 0, 0)]
        for shape, operation, rest in _INSTRUCTION.findall(computations[name][3]):
            if operation in ("while", "call", "conditional"):
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                inner = re.findall(r"(?:body=|to_apply=|_computations?=\{?|, (?=%[\w.-]+[,}]))%([\w.-]+)", rest)
                times = int(trips[1]) if trips else 1
                parts += [Launches(*(times * part for part in count(each))) for each in inner if each in computations]
                parts.append(Launches(0, operation != "call" and not trips, 0))
            elif operation not in _FREE:
                parts.append(Launches(1, 0, 0 if "dynamic-update-slice" in rest else _bytes(shape)))
        return Launches(*map(sum, zip(*parts, strict=True)))

    return count(next(name for name, match in computations.items() if match[1]))


def _bytes(shape: str) -> int:
    total = 0
    for bits, sides in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape):
        size = int(bits or 8) // 8
        for side in filter(None, sides.split(",")):
            size *= int(side)
        total += size
    return total
