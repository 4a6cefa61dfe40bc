"""What the emulator raises."""


class Fault(Exception):
    """The kernel did something whose result a GPU does not define."""


class UnknownInstruction(Exception):
    """The emulator has no rule for an instruction, or for one of its modifiers."""
