"""Reading the cost of one step from the text of a compiled program."""

import math
import re
from dataclasses import dataclass, fields
from typing import NamedTuple

_COMPUTATION = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = (.*?) ([a-z][a-z\-]*)\((.*)")
_FACTORISATION = re.compile(r'custom_call_target="[^"]*(cholesky|potrf|qr|svd|eigh)', re.IGNORECASE)
# These compute nothing, or only move an array between a device's memories.
_NO_KERNEL = re.compile(r"parameter|constant|(get-)?tuple.*|bitcast|opt-barrier|.*-(start|done)")


class _Instruction(NamedTuple):
    shape: str
    operation: str
    rest: str

    def named(self, *keys: str) -> list[str]:
        """The computations that these attributes refer to."""
        lists = re.findall(rf"\b(?:{'|'.join(keys)})=(\{{[^}}]*\}}|%[^,\s]+)", self.rest)
        return re.findall(r"%([^,\s}]+)", " ".join(lists))


@dataclass
class Cost:
    """A loop of unknown length within a step counts once, and a branch as its cheaper side."""

    cycles: int = 0  # the TPU compiler's estimate, which leaves out the next three
    sorts: int = 0
    factorisations: int = 0
    gathers: int = 0  # and scatters
    kernels: int = 0
    predicates: int = 0  # on a GPU, each is a round trip to the host
    loops: int = 0  # of unknown length, its own among them
    largest_write: int = 0  # the entries of the largest array that is not updated in place

    def add(self, other: "Cost", times: int = 1) -> None:
        for name in (field.name for field in fields(self)):
            own, more = getattr(self, name), getattr(other, name)
            setattr(self, name, max(own, more) if name == "largest_write" else own + times * more)

    @property
    def weight(self) -> tuple[int, int]:
        return self.cycles, self.kernels


def step_of(text: str) -> Cost:
    """One round of the main loop, which is the costliest outside any branch. Without one, all."""
    program = _Program(text)
    return program.main_loop(program.entry) or program.cost(program.entry)


class _Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[_Instruction]] = {}
        for line in text.splitlines():
            if header := _COMPUTATION.match(line):
                instructions = self.computations[header[2]] = []
                if header[1]:
                    self.entry = header[2]
            elif self.computations and (instruction := _INSTRUCTION.match(line)):
                instructions.append(_Instruction(*instruction.groups()))

    def main_loop(self, name: str) -> Cost | None:
        """One of unknown length goes first, also within a loop over parts of the batch."""
        found = []
        for each in self.computations[name]:
            if each.operation == "call":
                found.append(self.main_loop(*each.named("to_apply")))
            elif each.operation == "while":
                (body,), known = each.named("body"), self._length(each) is not None
                inner = self.main_loop(body) if known else None
                cost = inner if inner and inner.loops else self.cost(body)
                cost.add(Cost(predicates=not known, loops=not known))
                found.append(cost)
        loops = [cost for cost in found if cost]
        return max(loops, key=lambda cost: (cost.loops > 0, cost.weight), default=None)

    def cost(self, name: str) -> Cost:
        total = Cost()
        for each in self.computations[name]:
            if each.operation == "while":
                length = self._length(each)
                total.add(self.cost(*each.named("body")), length or 1)
                total.add(Cost(predicates=length is None, loops=length is None))
            elif each.operation == "conditional":
                sides = each.named("branch_computations", "true_computation", "false_computation")
                total.add(min(map(self.cost, sides), key=lambda cost: cost.weight))
                total.predicates += 1
            elif each.operation == "call":
                total.add(self.cost(*each.named("to_apply")))
            else:
                total.add(self._own_cost(each))
        return total

    def _own_cost(self, instruction: _Instruction) -> Cost:
        operations = self._operations(instruction)
        is_kernel = not _NO_KERNEL.fullmatch(instruction.operation)
        in_place = {"dynamic-update-slice", "scatter"} & operations or "Bitcast" in instruction.rest
        shapes = (
            re.findall(r"f32\[([\d,]+)\]", instruction.shape) if is_kernel and not in_place else []
        )
        sort_call = re.search(r'custom_call_target="[^"]*(sort|topk)', instruction.rest, re.I)
        return Cost(
            cycles=sum(map(int, re.findall(r'estimated_cycles":"?(\d+)', instruction.rest))),
            sorts="sort" in operations or bool(sort_call),
            factorisations=bool(_FACTORISATION.search(instruction.rest)),
            gathers=bool({"gather", "scatter"} & operations),
            kernels=is_kernel,
            largest_write=max((math.prod(map(int, s.split(","))) for s in shapes), default=0),
        )

    def _operations(self, instruction: _Instruction) -> set[str]:
        """Its own, and those that are fused into it."""
        inner = (each for name in instruction.named("calls") for each in self.computations[name])
        return {instruction.operation}.union(*map(self._operations, inner))

    def _length(self, loop: _Instruction) -> int | None:
        """A GPU's program states it. A TPU's only compares a counter with a constant."""
        if stated := re.search(r'known_trip_count":\{"n":"(\d+)', loop.rest):
            return int(stated[1])
        test = self.computations[loop.named("condition")[0]]
        operations = sorted(each.operation for each in test)
        if operations != ["compare", "constant", "get-tuple-element", "parameter"]:
            return None
        bound = next(each for each in test if each.operation == "constant").rest.partition(")")[0]
        return int(bound) if bound.isdigit() else None
