"""What the user says about a file, and what the reader says back."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property

from fishermarket._io.files.words import fold

LAYOUTS = ("wide", "long", "transposed")


@dataclass(frozen=True)
class Options:
    """The choices that settle an ambiguous table. `read` describes each."""

    layout: str | None = None
    header: int | None = None
    names: str | int | None = None
    ignore: Sequence[str] = ()
    keep: Sequence[str] = ()
    missing: Sequence[str] = ()
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    command_line: bool = False

    def __post_init__(self) -> None:
        if self.layout not in (None, *LAYOUTS):
            raise ValueError(f"layout must be one of {', '.join(LAYOUTS)}, not {self.layout!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one character, not {self.delimiter!r}")
        if self.header is not None and (not isinstance(self.header, int) or self.header < 0):
            raise ValueError(f"header must be a row number, or 0 for none, not {self.header!r}")

    def say(self, option: str, value: object) -> str:
        """An option as the user would type it."""
        if not self.command_line:
            return f"{option}={value!r}"
        plain = str(value).isalnum() and str(value).isascii()
        return f"--{option} {value if plain else repr(value)}"

    def given(self) -> list[str]:
        """The names of the options that are set."""
        names = (item.name for item in fields(self) if item.name != "command_line")
        return [name for name in names if getattr(self, name) not in (None, (), [])]

    @cached_property
    def ignored(self) -> frozenset[str]:
        return frozenset(map(fold, self.ignore))

    @cached_property
    def kept(self) -> frozenset[str]:
        return frozenset(map(fold, self.keep))


@dataclass
class Notes:
    """How the input was read. A caution is a judgement that the user should check."""

    facts: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    #: Every folded name that `ignore` or `keep` has matched, so that a misspelt one is caught.
    matched: set[str] = field(default_factory=set)
