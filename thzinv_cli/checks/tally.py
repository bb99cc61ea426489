"""The outcome of some checks."""

from dataclasses import dataclass, field


@dataclass
class Tally:
    """The `findings`; what was `checked` and found in order; and what could only be `assumed`."""

    findings: list[str] = field(default_factory=list)
    checked: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.findings + other.findings, self.checked + other.checked, self.assumed + other.assumed)

    @classmethod
    def of(cls, findings: list[str], claim: str) -> "Tally":
        """A test of `claim`, which holds unless there are `findings`."""
        return cls(findings) if findings else cls(checked=[claim])
