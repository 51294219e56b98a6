"""Read the PTX that NVRTC emits: a module's variables and functions, and their statements."""

import re
from typing import NamedTuple

_VARIABLE = re.compile(
    r"(?P<extern>\.extern )?\.(?P<space>global|const|shared|local|param)\s+(?:\.align \d+ )?"
    r"\.(?P<type>\w+)(?: \.ptr| \.global| \.align \d+)* (?P<name>[\w$]+)"
    r"(?:\[(?P<count>\d*)\])?(?: = (?P<values>[^;]+))?"
)
_HEAD = re.compile(
    r"\.(?:entry|func)\s*(?P<result>\([^)]*\))?\s*(?P<name>[\w$]+)\s*(?P<parameters>\([^)]*\))?"
    r"(?P<directives>[^{;]*)\{"
)
_TOKEN = re.compile(r"\s*(?:(?P<brace>[{}])|(?P<label>[\w$]+):(?!:)|(?P<statement>[^;]+);)")
_INSTRUCTION = re.compile(r"(?:@(?P<guard>\S+) )?(?P<opcode>[\w.:]+)\s*(?P<operands>.*)")
_OPERAND = re.compile(r"\s*(\{[^}]*\}|\([^)]*\)|\[[^\]]*\]|[^,]+)")
_TYPE = re.compile(r"pred|[busf](8|16|32|64)")
MOST_THREADS = 1024


def bits(kind):
    """The width of a PTX type. A predicate is held in a byte."""
    return 8 if kind == "pred" else int(kind[1:])


class Variable(NamedTuple):
    name: str
    space: str
    type: str
    count: int  # 0 for the shared memory whose size the launch gives
    values: str

    @classmethod
    def of(cls, match):
        count = 0 if match["extern"] else int(match["count"] or 1)
        values = (match["values"] or "0").strip("{}")
        return cls(match["name"], match["space"], match["type"], count, values)

    @property
    def size(self):
        return self.count * bits(self.type) // 8


class Registers(NamedTuple):
    type: str
    names: list[str]


class Label(NamedTuple):
    name: str


class Instruction(NamedTuple):
    guard: str | None  # The predicate under which it runs
    name: str
    modifiers: list[str]
    operands: list[str]

    @property
    def types(self):
        return [each for each in self.modifiers if _TYPE.fullmatch(each)]

    def choice(self, *options):
        """The first of these modifiers that it has."""
        return next((each for each in options if each in self.modifiers), None)


class Function(NamedTuple):
    parameters: list[Variable]  # A result comes first.
    text: str
    most_threads: int

    def statements(self):
        """Each is a brace, a `Label`, some `Registers`, a `Variable` or an `Instruction`."""
        for token in _TOKEN.finditer(self.text):
            if token["brace"]:
                yield token["brace"]
            elif token["label"]:
                yield Label(token["label"])
            elif not token["statement"].startswith(".pragma"):
                yield _statement(" ".join(token["statement"].split()))


def _statement(text):
    if declared := re.fullmatch(r"\.reg\s*\.(\w+) (.*)", text):
        names = []
        for item in map(str.strip, declared[2].split(",")):
            run = re.fullmatch(r"(.*)<(\d+)>", item)
            names += [f"{run[1]}{number}" for number in range(int(run[2]))] if run else [item]
        return Registers(declared[1], names)
    if variable := _VARIABLE.match(text):
        return Variable.of(variable)
    parts = _INSTRUCTION.fullmatch(text)
    name, *modifiers = (each.partition("::")[0] for each in parts["opcode"].split("."))
    operands = [each.strip() for each in _OPERAND.findall(parts["operands"])]
    return Instruction(parts["guard"], name, modifiers, operands)


class Module:
    def __init__(self, text):
        text = re.sub(r"//.*", "", text)
        self.functions = {}
        outside = []
        position = 0
        while head := _HEAD.search(text, position):
            outside.append(text[position : head.start()])
            position = _closing_brace(text, head.end())
            declared = (head["result"] or "") + (head["parameters"] or "")
            bound = re.search(r"maxntid (\d+)", head["directives"])
            self.functions[head["name"]] = Function(
                [Variable.of(each) for each in _VARIABLE.finditer(declared)],
                text[head.end() : position],
                int(bound[1]) if bound else MOST_THREADS,
            )
        found = map(Variable.of, _VARIABLE.finditer("".join(outside)))
        self.variables = [each for each in found if each.space != "param"]

    def reached_from(self, entry):
        """The entry, and all the functions that it may call."""
        reached = [entry]
        for name in reached:
            calls = re.findall(
                r"\bcall[.\w]*\s+(?:\([^)]*\),\s*)?([\w$]+)", self.functions[name].text
            )
            reached += sorted(set(calls).intersection(self.functions).difference(reached))
        return reached


def _closing_brace(text, start):
    depth = 1
    for brace in re.compile("[{}]").finditer(text, start):
        depth += 1 if brace[0] == "{" else -1
        if not depth:
            return brace.start()
    raise ValueError("A function of the PTX has no end.")
