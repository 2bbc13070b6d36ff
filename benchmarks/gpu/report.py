"""Results, which reach the screen and the disk one by one, as they come."""

import json
import threading
import time

from .workers import Failed


class Report:
    """`results.jsonl` has an object on each line, and `results.txt` is what was printed."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self._data, self._text = folder / "results.jsonl", folder / "results.txt"
        self._data.write_text("")
        self._text.write_text("")
        self._lock, self._start = threading.Lock(), time.monotonic()
        self.records = []

    def say(self, line):
        with self._lock, self._text.open("a", encoding="utf-8") as file:
            print(line, flush=True)
            print(line, file=file)

    def add(self, part, name, outcome, **details):
        record = {"part": part, "name": name, "outcome": outcome, **details}
        with self._lock, self._data.open("a", encoding="utf-8") as file:
            self.records.append(record)
            print(json.dumps(record | {"at_s": round(time.monotonic() - self._start)}), file=file)
        shown = (
            f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in details.items()
            if key != "answers"
        )
        self.say(f"{name}: {outcome}. {', '.join(shown)}")

    def add_loss(self, part, name, error, /, **details):
        outcome = "failed" if isinstance(error, Failed) else "skipped"
        self.add(part, name, outcome, **details, reason=str(error))

    def faults(self):
        """A timing may be skipped, but a comparison that was not made has shown nothing."""
        return [
            record
            for record in self.records
            if record["outcome"] in ("disagrees", "failed")
            or (record["part"], record["outcome"]) == ("agreement", "skipped")
        ]
