"""Prometheus's text format."""

import re
from dataclasses import dataclass

_SAMPLE = re.compile(r"(?P<name>[a-zA-Z_:][\w:]*)(?:\{(?P<labels>.*)\})? (?P<value>\S+)")
_LABEL = re.compile(r'(\w+)="((?:[^"\\]|\\.)*)"')


@dataclass(frozen=True)
class Sample:
    name: str
    labels: dict[str, str]
    value: float


def _parse_sample(line: str) -> Sample:
    match = _SAMPLE.fullmatch(line)
    if match is None:
        raise ValueError(f"not a Prometheus sample: {line!r}")
    return Sample(match["name"], dict(_LABEL.findall(match["labels"] or "")), float(match["value"]))


class Metrics:
    def __init__(self, text: str) -> None:
        self.text = text
        self.samples = [
            _parse_sample(line) for line in text.splitlines() if line and not line.startswith("#")
        ]

    def select(self, name: str, **labels: str) -> list[Sample]:
        return [
            sample
            for sample in self.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]

    def total(self, name: str, **labels: str) -> float:
        """The sum of the samples that have these labels: 0 if there are none."""
        return sum(sample.value for sample in self.select(name, **labels))
