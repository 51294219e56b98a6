"""Turn one kernel of a PTX module into a shared library. Libraries are kept between runs."""

import ctypes
import hashlib
import os
import platform
import subprocess
from functools import cache
from pathlib import Path

from tests.ptx_device.instructions import WAITING, Translator
from tests.ptx_device.operands import Scope, c_name, c_type
from tests.ptx_device.ptx import Label, Module, Registers, Variable

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "ptx_device"
# PTX says itself where to fuse a product and a sum, and its integers wrap around.
_FLAGS = ["-w", "-shared", "-fPIC", "-ffp-contract=off", "-fwrapv", "-fno-strict-aliasing"]
_FLAGS += ["-fno-math-errno", "-fcf-protection=none", "-march=native", f"-I{HERE}"]
_TRANSLATORS = ("ptx", "operands", "instructions", "translation")
_ALIGNMENT = 16


@cache
def _own_text():
    """All but the PTX that a library depends on. Its code suits only this machine."""
    files = [*HERE.glob("*.h"), *(HERE / f"{name}.py" for name in _TRANSLATORS)]
    return platform.node() + "".join(each.read_text() for each in sorted(files))


def built(key, source, optimisation="-O1", mode=ctypes.DEFAULT_MODE):
    """The library of the C text that `source()` gives. `key` must determine that text."""
    CACHE.mkdir(parents=True, exist_ok=True)
    library = CACHE / f"{hashlib.sha1((_own_text() + key).encode()).hexdigest()}.so"
    if not library.exists():
        unfinished = library.with_suffix(f".{os.getpid()}")  # Other workers may build it too.
        command = ["gcc", optimisation, *_FLAGS, "-xc", "-", "-o", unfinished, "-lm"]
        subprocess.run(command, input=source(), text=True, check=True)
        unfinished.replace(library)
    return ctypes.PyDLL(str(library), mode)


def kernel_address(ptx, entry):
    """That of the `Kernel` which kernel.h declares."""
    library = built(ptx + entry, lambda: _Source(Module(ptx), entry).text)
    return ctypes.addressof(ctypes.c_char.in_dll(library, "kernel"))


class _Source:
    def __init__(self, module, entry):
        self._shared_bytes = 0
        self._waits = False
        names = module.reached_from(entry)
        addresses = {name: c_name(name) for name in names}
        tables = [each for each in module.variables if each.space != "shared"]
        for each in module.variables:
            is_table = each.space != "shared"
            addresses[each.name] = f"tables.{c_name(each.name)}" if is_table else self._shared(each)
        bodies = [self._function(name, module.functions[name], addresses) for name in names]
        fields = "".join(map(_declaration, tables))
        values = ", ".join(f"{{{0 if '(' in each.values else each.values}}}" for each in tables)
        self.text = "\n".join([
            '#include "arithmetic.h"',
            f"#define DYNAMIC_SHARED {self._shared_bytes}",
            f"static struct {{ {fields} }} tables = {{ {values} }};",
            *(f"static void {c_name(name)}(Thread*, void**);" for name in names),
            *bodies,
            f'Kernel kernel = {{"{entry}", {c_name(entry)}, {int(self._waits)}, DYNAMIC_SHARED,',
            f"  {module.functions[entry].most_threads}, (char*)&tables, sizeof tables}};",
        ])  # fmt: skip

    def _shared(self, variable):
        """Its offset. The launch's own shared memory follows all the rest."""
        if not variable.count:
            return "DYNAMIC_SHARED"
        offset = self._shared_bytes
        self._shared_bytes += variable.size + -variable.size % _ALIGNMENT
        return f"({offset})"

    def _function(self, name, function, addresses):
        scope = Scope(addresses)
        scope.addresses |= {each.name: f"given[{k}]" for k, each in enumerate(function.parameters)}
        lines = [f"static void {c_name(name)}(Thread* thread, void** given) {{ u32 carry = 0;"]
        lines += [self._statement(each, scope) for each in function.statements()]
        return "\n".join([*lines, "}"])

    def _statement(self, statement, scope):
        match statement:
            case str():
                return statement
            case Label(name):
                return f"{c_name(name)}:;"
            case Registers(kind, names):
                scope.registers |= dict.fromkeys(names, kind)
                return f"{c_type(kind)} {', '.join(map(c_name, names))};"
            case Variable(name, "shared"):
                scope.addresses[name] = self._shared(statement)
                return ""
            case Variable(name):
                scope.addresses[name] = c_name(name)
                return _declaration(statement)
        self._waits |= statement.name in WAITING
        return Translator(statement, scope).statement()


def _declaration(variable):
    array = f"{c_name(variable.name)}[{variable.count}]"
    return f"_Alignas({_ALIGNMENT}) {c_type(variable.type)} {array};"
