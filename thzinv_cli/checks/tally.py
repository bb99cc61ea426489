"""The outcome of some checks."""

from dataclasses import dataclass, field

from thzinv_cli.findings import Wrong


@dataclass
class Tally:
    """The `findings`; what was `checked` and found in order; and what could only be `assumed`.

    If the probe's spectrum jumped, only the shots at the rows `steady` have the references' probe.
    """

    findings: list[str] = field(default_factory=list)
    checked: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    steady: range | None = None

    def __add__(self, other: "Tally") -> "Tally":
        lists = self.findings + other.findings, self.checked + other.checked, self.assumed + other.assumed
        return Tally(*lists, self.steady or other.steady)

    @property
    def wrongs(self) -> list[str]:
        return [each for each in self.findings if isinstance(each, Wrong)]

    @classmethod
    def of(cls, findings: list[str], claim: str) -> "Tally":
        """A test of `claim`, which holds unless there are `findings`."""
        return cls(findings) if findings else cls(checked=[claim])
