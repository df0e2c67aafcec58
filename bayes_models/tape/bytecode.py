"""Assemble recorded instructions for the kernel: drop the unused, order the rest, and guard the rare branches."""

from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from bayes_models.tape import kernel as k
from bayes_models.tape.kernel import Array
from bayes_models.tape.recorder import Instruction, Recorder

_Path = tuple[tuple[int, int], ...]  # the switches, outermost first, whose branch 0 or 1 alone needs an instruction


@dataclass(frozen=True)
class Bytecode:
    """Values are the constants, then the inputs from address ``at``, then what the instructions write."""

    code: Array
    index: Array
    constants: Array
    at: int
    inputs: int
    size: int
    wanted: Array  # the addresses that were asked for


def assemble(recorder: Recorder, wanted: Array) -> Bytecode:
    """The program that computes the ``wanted`` addresses."""
    steps = recorder.instructions
    at = (recorder.held // k.LINE + 1) * k.LINE
    roots = recorder.sources(wanted)
    order, ready = _ordered(steps, roots)
    paths = _paths(steps, order, roots)
    size = at + recorder.used
    rows = []
    tables = [np.zeros(0, np.uint32)]
    filled = 0
    flags: dict[tuple[int, int], int] = {}
    for place, number in enumerate(order):
        step, guard = steps[number], 0
        for branch in paths[number]:
            if ready[branch[0]] > place:
                continue
            if branch not in flags:
                switch, flags[branch] = steps[branch[0]], size
                size += 1
                test = k.NOT_ALL if branch[1] else k.SOME
                rows.append((test, flags[branch], 1, at + switch.c.address, 1, 0, switch.size, 0, 0, guard, 0))
            guard = flags[branch]
        a, b, c = (at + operand.address for operand in (step.a, step.b, step.c))
        if step.op in (k.GATHER, k.SCATTER):
            tables.append((recorder.tables[step.b.address] + at * (step.op == k.GATHER)).astype(np.uint32))
            b = filled
            filled += len(tables[-1])
        c = at + step.out + step.size if step.op >= k.EXP else c
        rows.append(
            (step.op, at + step.out, step.size, a, step.a.step, b, step.b.step, c, step.c.step, guard, step.wanted)
        )
    code = np.array(rows, np.int64).reshape(-1, len(k.FIELDS))
    constants = np.concatenate([np.ones(at - recorder.held), *recorder.constants[::-1]])
    return Bytecode(code, np.concatenate(tables), constants, at, steps[0].size, size, wanted + at)


def _ordered(steps: list[Instruction], roots: tuple[int, ...]) -> tuple[list[int], dict[int, int]]:
    """What the roots need, with a switch's condition before its branches, and the place at which each is known."""
    order: list[int] = []
    ready: dict[int, int] = {}
    seen, stack = {0}, [(root, 0) for root in roots[::-1]]
    while stack:
        number, stage = stack.pop()
        step = steps[number]
        if stage == 0 and number not in seen:
            seen.add(number)
            stack += [(number, 1), *((source, 0) for source in step.c.sources)]
        elif stage == 1:
            ready[number] = len(order)
            stack += [(number, 2), *((source, 0) for source in (*step.b.sources, *step.a.sources))]
        elif stage == 2:
            order.append(number)
    return order, ready


def _paths(steps: list[Instruction], order: list[int], roots: tuple[int, ...]) -> dict[int, _Path]:
    """For each instruction, the branches that all of its users lie in."""
    paths: dict[int, _Path] = dict.fromkeys(roots, ())
    for number in order[::-1]:
        step = steps[number]
        for side, operand in enumerate((step.a, step.b, step.c)):
            path = (*paths[number], (number, side)) if step.op == k.SWITCH and side < 2 else paths[number]
            for source in operand.sources:
                paths[source] = _common_start(path, paths.get(source, path))
    return paths


def _common_start(one: _Path, other: _Path) -> _Path:
    return tuple(branch for branch, _ in takewhile(lambda pair: pair[0] == pair[1], zip(one, other, strict=False)))
