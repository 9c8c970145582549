"""What we tell the user beside the numbers, as values. They become words only on the way out.

A remedy is a `Flag`. A command words it as `--quote-date`, and Python as `quote_date=`.
"""

from __future__ import annotations

import contextvars
import dataclasses
import enum
import inspect
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

in_a_command = contextvars.ContextVar("jaxtree in a command", default=False)
_TAKE_MAPPINGS = ("column", "unit", "word")  # which are plural in Python


def _is_blank(value: str) -> bool:
    """Whether it stands for a value of the user's, as PRICE does."""
    return value.isupper() and value.isalpha()


class Flag(NamedTuple):
    """Something that the user can say: a setting, with any value, for any one `key` of it."""

    name: str
    value: Any = None
    key: Any = None

    def __str__(self) -> str:
        if in_a_command.get():
            said = "=".join(str(x) for x in (self.key, self.value) if x is not None)
            return f"--{self.name.replace('_', '-')} {said}".rstrip()
        name, is_listed = self.name, self.name in _TAKE_MAPPINGS
        is_text = isinstance(self.value, str) and (is_listed or not _is_blank(self.value))
        value = f'"{self.value}"' if is_text else "" if self.value is None else self.value
        value = value if self.key is None else f'{{"{self.key}": {value}}}'
        return f"{name}{'s' * is_listed}={value}"


class Severity(enum.Enum):
    NOTE = enum.auto()  # what was taken or assumed
    WARNING = enum.auto()  # the numbers may not be those that the user meant
    PROBLEM = enum.auto()  # why a row has no number


@dataclasses.dataclass(frozen=True, eq=False)
class Note:
    """`template` has each of the `fields` by its name, and a `{}` for each flag of the `remedy`."""

    severity: Severity
    code: str
    template: str
    remedy: tuple[Flag, ...]
    fields: Mapping[str, Any]

    @property
    def words(self) -> str:
        return self.template.format(*self.remedy, **self.fields)

    @property
    def is_warning(self) -> bool:
        return self.severity is Severity.WARNING

    def about(self, subject: str) -> Note:
        """The same, said of one underlying or one snapshot among several."""
        if not subject:
            return self
        subjects = ": ".join(filter(None, (subject, self.fields.get("subject"))))
        template = self.template if "subject" in self.fields else "{subject}: " + self.template
        fields = {**self.fields, "subject": subjects}
        return dataclasses.replace(self, template=template, fields=fields)

    def __str__(self) -> str:
        return "warning: " * self.is_warning + self.words

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Note) and (self.code, str(self)) == (other.code, str(other))

    def __hash__(self) -> int:
        return hash(str(self))


def note(code: str, template: str, /, *remedy: Flag, **fields: Any) -> Note:
    return Note(Severity.NOTE, code, template, remedy, fields)


def warning(code: str, template: str, /, *remedy: Flag, **fields: Any) -> Note:
    return Note(Severity.WARNING, code, template, remedy, fields)


def problem(code: str, template: str, /, *remedy: Flag, **fields: Any) -> Note:
    return Note(Severity.PROBLEM, code, template, remedy, fields)


def code_of(cause: Note | str) -> str:
    """A problem that is only a word, such as "expired", is its own code."""
    return cause.code if isinstance(cause, Note) else cause


def passed_on(notes: Iterable[Note | str]) -> list[Note]:
    """Those that an earlier call has put into words, and warned of, stay as they are."""
    return [x if isinstance(x, Note) else note("earlier", "{words}", words=x) for x in notes]


class JaxtreeWarning(UserWarning):
    """The class of every warning that jaxtree gives.

    Attributes:
        code: A short name for the kind of warning, which stays when its words change.
        fields: The names and numbers in it.

    >>> import jaxtree as jt
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     book = jt.read_book("examples/book.csv", spot={"NOSUCH": 100})
    >>> print(caught[0].category is jt.JaxtreeWarning, caught[0].message.code)
    True unknown name
    """

    def __init__(self, *args: Any):
        super().__init__(*args)
        self.code: str = ""
        self.fields: dict[str, Any] = {}


def _callers_level() -> int:
    """The `stacklevel` of the first frame outside the package, for a call from `told`."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxtree."):
        frame, level = frame.f_back, level + 1
    return level


def told(notes: Iterable[Note | str]) -> list[Any]:
    """The way out to Python: words, and a warning for each that is one. A command keeps values."""
    distinct = list({str(each): each for each in passed_on(notes)}.values())
    if in_a_command.get():
        return distinct
    for each in distinct:
        if each.is_warning:
            said = JaxtreeWarning(each.words)
            said.code, said.fields = each.code, dict(each.fields)
            warnings.warn(said, stacklevel=_callers_level())
    return list(map(str, distinct))
