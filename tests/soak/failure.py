"""How every checker says that the run has failed."""

import reprlib

BRIEF = reprlib.Repr()
BRIEF.maxother = 70


class Failure(Exception):
    """The server broke a promise."""


def brief(value: object) -> str:
    return BRIEF.repr(value)


def expect(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise Failure(f"{what} gave {brief(found)}, where the model has {brief(expected)}")
