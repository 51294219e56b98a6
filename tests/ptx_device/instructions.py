"""Each PTX instruction as a C statement. One that is missing raises NotImplementedError."""

from tests.ptx_device.operands import c_name, c_type, elements, unsigned
from tests.ptx_device.ptx import bits

# The instructions at which a thread waits for others
WAITING = {"bar", "barrier", "shfl", "vote"}
_ROUNDINGS = {"rm": "FE_DOWNWARD", "rp": "FE_UPWARD", "rz": "FE_TOWARDZERO"}
_TO_INTEGER = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_SIGNS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_SIGNS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_LOGIC = {"and": "&", "or": "|", "xor": "^"}
# Results as formats of the sources {1}, {2}, ..., of the width {n}, and of libm's suffix {f}
_COMMON = {
    "add": "{1} + {2}",
    "sub": "{1} - {2}",
    "neg": "-{1}",
    "min": "{1} < {2} || {2} != {2} ? {1} : {2}",
    "max": "{1} > {2} || {2} != {2} ? {1} : {2}",
}
_OF_FLOATS = _COMMON | {
    "mul": "{1} * {2}",
    "div": "{1} / {2}",
    "fma": "__builtin_fma{f}({1}, {2}, {3})",
    "mad": "__builtin_fma{f}({1}, {2}, {3})",
    "abs": "__builtin_fabs{f}({1})",
    "rcp": "1 / {1}",
    "sqrt": "__builtin_sqrt{f}({1})",
    "rsqrt": "1 / __builtin_sqrt{f}({1})",
    "ex2": "__builtin_exp2{f}({1})",
    "lg2": "__builtin_log2{f}({1})",
    "sin": "__builtin_sin{f}({1})",
    "cos": "__builtin_cos{f}({1})",
    "tanh": "__builtin_tanh{f}({1})",
    "copysign": "__builtin_copysign{f}({2}, {1})",
}
_OF_INTEGERS = _COMMON | {
    **{name: f"{{1}} {sign} {{2}}" for name, sign in _LOGIC.items()},
    "not": "{n} == 8 ? !{1} : ~{1}",  # Only a predicate has 8 bits here.
    "abs": "{1} < 0 ? -{1} : {1}",
    "div": "{2} ? {1} / {2} : -1",
    "rem": "{2} ? {1} % {2} : -1",
    "prmt": "permute({1}, {2}, {3})",
}
_AS_FMA = {
    "add": "{1}, 1, {2}",
    "sub": "{1}, 1, -{2}",
    "mul": "{1}, {2}, -0.0",
    "fma": "{1}, {2}, {3}",
}


class Translator:
    """Of one instruction. A method `_name` takes the instruction `name`."""

    def __init__(self, instruction, scope):
        self.it = instruction
        self.scope = scope
        self.type = instruction.types[-1] if instruction.types else None

    def statement(self):
        it = self.it
        if it.name in ("addc", "subc", "madc") or "cc" in it.modifiers:
            code = self._with_carry()
        elif self.type in ("f32", "f64") and it.name in _OF_FLOATS:
            code = self._float_arithmetic()
        elif it.name in _OF_INTEGERS:
            code = self.result(self.formatted(_OF_INTEGERS[it.name]))
        elif method := getattr(self, f"_{it.name}", None):
            code = method()
        else:
            raise NotImplementedError(f"The PTX instruction {it}")
        return f"if ({self.scope.read(it.guard, 'pred')}) {{ {code} }}" if it.guard else code

    def source(self, index, kind=None):
        kind = kind or self.type
        value = self.scope.read(self.it.operands[index], kind)
        return f"flushed({value})" if kind == "f32" and "ftz" in self.it.modifiers else value

    def result(self, expression, kind=None):
        kind = kind or self.type
        if kind == "f32" and "sat" in self.it.modifiers:
            expression = f"saturated({expression})"
        if kind == "f32" and "ftz" in self.it.modifiers:
            expression = f"flushed({expression})"
        return self.scope.write(self.it.operands[0], kind, expression)

    def formatted(self, text):
        sources = map(self.source, range(1, len(self.it.operands)))
        return text.format(None, *sources, n=bits(self.type), f="f" * (self.type == "f32"))

    # Arithmetic

    def _float_arithmetic(self):
        it = self.it
        if (rounding := it.choice(*_ROUNDINGS)) and it.name in _AS_FMA:
            text = f"rounded_fma_{self.type}({_AS_FMA[it.name]}, {_ROUNDINGS[rounding]})"
            return self.result(self.formatted(text))
        return self.result(self.formatted(_OF_FLOATS[it.name]))

    def _product(self):
        """The part of the exact product that the instruction keeps, and its type."""
        width = bits(self.type)
        kind = f"{self.type[0]}{2 * width}"
        exact = f"({kind}){self.source(1)} * {self.source(2)}"
        part = self.it.choice("lo", "hi", "wide")
        if part == "wide":
            return exact, kind
        return f"({self.type})({exact} >> {width * (part == 'hi')})", self.type

    def _mul(self):
        return self.result(*self._product())

    def _mad(self):
        product, kind = self._product()
        return self.result(f"{product} + {self.source(3, kind)}", kind)

    def _with_carry(self):
        name = self.it.name
        kind = unsigned(self.type)
        sign = "-" if name.startswith("sub") else "+"
        first = f"({kind}){self._product()[0]}" if name.startswith("mad") else self.source(1, kind)
        total = f"(u128){first} {sign} {self.source(-1, kind)}"
        total += f" {sign} carry" * name.endswith("c")
        keep = f"carry = total >> {bits(kind)} & 1;" * ("cc" in self.it.modifiers)
        return f"{{ u128 total = {total}; {keep} {self.result('total')} }}"

    def _cvt(self):
        wanted, given = self.it.types
        value = self.source(1, given)
        if rounding := self.it.choice(*_TO_INTEGER):
            value = f"__builtin_{_TO_INTEGER[rounding]}({value})"
        if given[0] == "f" and wanted[0] != "f":
            value = f"clamped({value}, {bits(wanted)}, {int(wanted[0] == 's')})"
        return self.result(value, wanted)

    # Bits

    def _shl(self):
        count = self.source(2, "u32")
        return self.result(f"{count} < {bits(self.type)} ? (u64){self.source(1)} << {count} : 0")

    def _shr(self):
        count = self.source(2, "u32")
        beyond = f"-({self.source(1)} < 0)" if self.type[0] == "s" else "0"
        return self.result(f"{count} < {bits(self.type)} ? {self.source(1)} >> {count} : {beyond}")

    def _shf(self):
        count = "({3} & 31)" if "wrap" in self.it.modifiers else "({3} < 32 ? {3} : 32)"
        shift = f"<< {count} >> 32" if "l" in self.it.modifiers else f">> {count}"
        return self.result(self.formatted("((u64){2} << 32 | {1}) " + shift))

    def _bfe(self):
        first, count = self.source(2, "u32"), self.source(3, "u32")
        top = f"({self.type[0]}64)((u64){self.source(1)} << (64 - {first} - {count}))"
        return self.result(f"{count} ? {top} >> (64 - {count}) : 0")

    def _bfi(self):
        first, count = self.source(3, "u32"), self.source(4, "u32")
        mask = f"(((1UL << {count}) - 1) << {first})"
        return self.result(
            f"{self.source(2)} & ~{mask} | (u64){self.source(1)} << {first} & {mask}"
        )

    def _clz(self):
        return self.result(self.formatted("{n} - significant_bits({1})"), "u32")

    def _bfind(self):
        top = "significant_bits({1})"
        place = f"{{n}} - {top}" if "shiftamt" in self.it.modifiers else f"{top} - 1"
        return self.result(self.formatted(f"{{1}} ? {place} : -1"), "u32")

    def _popc(self):
        return self.result(self.formatted("__builtin_popcountl({1})"), "u32")

    def _lop3(self):
        table = int(self.it.operands[4], 0)
        rows = (
            " & ".join("~" * (1 - (row >> 3 - k & 1)) + self.source(k) for k in (1, 2, 3))
            for row in range(8)
            if table >> row & 1
        )
        return self.result(" | ".join(rows) or "0")

    # Comparing and choosing

    def _condition(self):
        test = self.it.modifiers[0]
        a, b = self.source(1), self.source(2)
        unordered = f"({a} != {a} || {b} != {b})" if self.type[0] == "f" else "0"
        if test in ("nan", "num"):
            holds = "!" * (test == "num") + unordered
        elif test.endswith("u"):
            holds = f"({unordered} || {a} {_SIGNS[test[:2]]} {b})"
        elif test == "ne":  # The only test that C passes on a NaN
            holds = f"(!{unordered} && {a} != {b})"
        else:
            holds = f"({a} {_SIGNS[test]} {b})"
        logic = self.it.choice(*_LOGIC)
        return f"({holds} {_LOGIC[logic]} {self.source(3, 'pred')})" if logic else holds

    def _setp(self):
        return self.result(self._condition(), "pred")

    def _set(self):
        kind = self.it.types[0]
        return self.result(f"{self._condition()} ? {1 if kind[0] == 'f' else -1} : 0", kind)

    def _selp(self):
        return self.result(f"{self.source(3, 'pred')} ? {self.source(1)} : {self.source(2)}")

    def _testp(self):
        test = {"finite": "isfinite", "infinite": "isinf", "notanumber": "isnan"}
        return self.result(f"!!__builtin_{test[self.it.modifiers[0]]}({self.source(1)})", "pred")

    # Moving data

    def _mov(self):
        targets, sources = map(elements, self.it.operands)
        if len(targets) == len(sources):
            return self.result(self.source(1))
        width = bits(self.type) // max(len(targets), len(sources))
        if len(targets) > 1:
            whole = self.source(1, unsigned(self.type))
            return " ".join(
                self.scope.write(each, f"b{width}", f"{whole} >> {width * k}")
                for k, each in enumerate(targets)
            )
        parts = (self.scope.read(each, f"b{width}") for each in sources)
        return self.result(
            " | ".join(f"(u64){part} << {width * k}" for k, part in enumerate(parts))
        )

    def _cvta(self):
        if "shared" not in self.it.modifiers:
            return self.result(self.source(1))
        sign = "-" if "to" in self.it.modifiers else "+"
        return self.result(f"{self.source(1)} {sign} (u64)shared_memory")

    def _access(self, place, values, is_store):
        space = self.it.choice("global", "shared", "param", "local", "const") or "generic"
        pointer = f"(({c_type(self.type)}*)at)"
        code = [f"u64 at = {self.scope.address(place, space)};"]
        if space in ("global", "shared", "generic"):
            size = bits(self.type) // 8 * len(elements(values))
            code.append(f"CHECK(at, {size}, {int(is_store)}, {space.upper()});")
        for k, each in enumerate(elements(values)):
            if is_store:
                code.append(f"{pointer}[{k}] = {self.scope.read(each, self.type)};")
            else:
                code.append(self.scope.write(each, self.type, f"{pointer}[{k}]"))
        return f"{{ {' '.join(code)} }}"

    def _ld(self):
        return self._access(self.it.operands[1], self.it.operands[0], is_store=False)

    def _st(self):
        return self._access(self.it.operands[0], self.it.operands[1], is_store=True)

    # Control

    def _bra(self):
        return f"goto {c_name(self.it.operands[0])};"

    def _ret(self):
        return "return;"

    def _trap(self):
        return "trap();"

    def _call(self):
        lists = [each for each in self.it.operands if each.startswith("(")]
        (function,) = (each for each in self.it.operands if each not in lists)
        if function not in self.scope.addresses:  # Only a failed assertion calls the driver.
            return "trap();"
        places = [self.scope.addresses[name] for each in lists for name in elements(each)]
        return f"{c_name(function)}(thread, (void*[]){{{', '.join(places) or 0}}});"

    def _bar(self):
        if "warp" in self.it.modifiers:
            return f"ballot(thread, 0, {self.source(0, 'u32')});"
        if "red" not in self.it.modifiers:
            return "barrier(thread, 0);"
        vote = self.source(-1, "pred")
        tally = {"popc": f"barrier(thread, {vote})", "or": f"!!barrier(thread, {vote})"}
        tally["and"] = f"!barrier(thread, !{vote})"
        return self.result(tally[self.it.choice(*tally)])

    _barrier = _bar

    def _shfl(self):
        mode = self.it.choice("up", "down", "bfly", "idx").upper()
        target, _, in_range = self.it.operands[0].partition("|")
        call = self.formatted(f"shuffle(thread, {mode}, {{1}}, {{2}}, {{3}}, {{4}})")
        writes = self.scope.write(target, "b32", "got")
        writes += self.scope.write(in_range or "_", "pred", "got >> 32")
        return f"{{ u64 got = {call}; {writes} }}"

    def _vote(self):
        vote, mask = self.source(1, "pred"), self.source(2, "u32")
        tally = {
            "ballot": f"ballot(thread, {vote}, {mask})",
            "all": f"!ballot(thread, !{vote}, {mask})",
        }
        tally["any"] = "!!" + tally["ballot"]
        return self.result(tally[self.it.choice(*tally)])
