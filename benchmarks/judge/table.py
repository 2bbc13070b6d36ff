"""The outcomes, counted by feature."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

from .draw import FEATURES
from .verdicts import JUDGE, LEEWAY, TRIALS, Outcome, Verdict

_ORDER = Outcome.RIGHT, Outcome.SLOW, Outcome.REFUSED, Outcome.WRONG


class Record(NamedTuple):
    seed: int
    family: str
    features: frozenset[str]
    verdicts: list[Verdict]

    def broke(self, trials: Sequence[str]) -> bool:
        return any(v.outcome is Outcome.BROKEN and v.trial in trials for v in self.verdicts)

    def __str__(self) -> str:
        features = ", ".join(feature for feature in FEATURES if feature in self.features)
        lines = [f"seed {self.seed}, {self.family}: {features}"]
        for trial, outcome, seconds, miss, detail in self.verdicts:
            summary = detail.partition("\n")[0][:160]
            lines.append(f"  {trial:9}{outcome:8}{seconds:5.1f} s {miss:9.2g} tol  {summary}")
        return "\n".join(lines)


def table(records: list[Record], trials: Sequence[str] = TRIALS) -> str:
    """In Markdown. A call that broke is counted as refused, and its seed is listed below."""
    header = [
        "Feature",
        "Problems",
        "Right",
        "Slow",
        "Refused",
        "Wrong",
        f"Beyond {LEEWAY:g} `tol`",
    ]
    header += [trial.title() for trial in trials[1:]]
    rows = [header, ["---"] * len(header)]
    for feature in FEATURES:
        if having := [record for record in records if feature in record.features]:
            rows.append([feature, *_cells(having, trials)])
    rows.append(["**All**", *_cells(records, trials)])
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    stopped = sum(v.detail == "stopped" for record in records for v in record.verdicts[:1])
    lines += ["", f"Of the slow ones, {stopped} were stopped before they had an answer."]
    lines += ["Near, far and gradient are counted as right / slow / refused / wrong."] * (
        len(trials) > 1
    )
    for kinds, what in ((trials, "Raw errors or crashes"), ([JUDGE], "The judge itself failed")):
        if seeds := [record.seed for record in records if record.broke(kinds)]:
            lines.append(f"{what}: seeds {seeds}.")
    return "\n".join(lines)


def _cells(records: list[Record], trials: Sequence[str]) -> list:
    verdicts = [verdict for record in records for verdict in record.verdicts]
    counts = collections.Counter(
        (v.trial, Outcome.REFUSED if v.outcome is Outcome.BROKEN else v.outcome) for v in verdicts
    )
    first, *others = ([counts[trial, outcome] for outcome in _ORDER] for trial in trials)
    far_off = sum(
        v.trial == trials[0] and v.outcome is Outcome.WRONG and v.miss > LEEWAY for v in verdicts
    )
    return [len(records), *first, far_off, *(" / ".join(map(str, each)) for each in others)]
