"""The operands of PTX instructions as C expressions."""

import re

from tests.ptx_device.ptx import bits

_SPECIAL = {
    f"%{register}.{axis}": f"thread->{register}[{index}]"
    for register in ("tid", "ntid", "ctaid", "nctaid")
    for index, axis in enumerate("xyz")
} | {"%laneid": "thread->lane", "WARP_SZ": "32"}


def c_type(kind):
    """kernel.h defines these under PTX's own names. Untyped bits are unsigned."""
    return "u8" if kind == "pred" else kind.replace("b", "u")


def c_name(name):
    return "v_" + re.sub(r"\W", lambda sign: f"_{ord(sign[0])}", name)


def elements(operand):
    """Those of a vector, or the operand itself."""
    return [each.strip() for each in operand.strip("{}()").split(",") if each.strip()]


def _reinterpreted(expression, held, wanted):
    """A register may be read or written as any type of its width, with the same bits."""
    if (held[0] == "f") == (wanted[0] == "f"):
        return f"(({c_type(wanted)})({expression}))"
    if wanted[0] == "f":
        return f"as_{wanted}({expression})"
    return f"(({c_type(wanted)})bits_of_{held}({expression}))"


class Scope:
    """The names that one function sees: registers with their types, and addresses."""

    def __init__(self, addresses):
        self.registers = {}
        self.addresses = dict(addresses)

    def read(self, operand, kind):
        if operand.startswith("!"):
            return f"(!{self.read(operand[1:], kind)})"
        if operand in self.registers:
            return _reinterpreted(c_name(operand), self.registers[operand], kind)
        if known := _SPECIAL.get(operand) or self.addresses.get(operand):
            return f"(({c_type(kind)})(u64){known})"
        if number := re.fullmatch(r"0[dDfF]([0-9A-Fa-f]{8,16})", operand):
            return _reinterpreted(f"0x{number[1]}UL", "b64", kind)
        if re.fullmatch(r"-?(0x[0-9A-Fa-f]+|\d+)U?", operand):
            return f"(({c_type(kind)}){operand.rstrip('U')}UL)"
        if shifted := re.fullmatch(r"([\w$]+)\+(\d+)", operand):
            return f"({self.read(shifted[1], kind)} + {shifted[2]})"
        raise NotImplementedError(f"The PTX operand {operand}")

    def write(self, operand, kind, expression):
        if operand == "_":
            return ""
        value = _reinterpreted(f"({c_type(kind)})({expression})", kind, self.registers[operand])
        return f"{c_name(operand)} = {value};"

    def address(self, operand, space):
        """Of `[base+offset]`. In shared memory the base is an offset itself."""
        base, _, offset = operand.strip("[]").replace(" ", "").partition("+")
        if space == "shared":
            return f"(u64)shared_memory + (u32)({self.read(base, 'u32')} + {offset or 0})"
        return f"{self.read(base, 'u64')} + {offset or 0}L"


def unsigned(kind):
    return f"u{bits(kind)}"
