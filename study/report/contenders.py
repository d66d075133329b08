"""What a report compares: each scheduler of each run, with its own rows of the tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow.compute
from numpy.typing import NDArray

from flowloom.study.measuring.arrow import numbers_in, texts_of
from flowloom.study.measuring.comparisons import BySeed
from flowloom.study.measuring.metrics import Row
from flowloom.study.measuring.seeds import results_by_seed
from flowloom.study.storing.run_directory import StoredRun


@dataclass(frozen=True)
class Contender:
    """One scheduler of one run. Its flows are those of all the seeds."""

    name: str
    run: StoredRun
    result: Row

    def _own(self, table: Any) -> Any:
        is_own = pyarrow.compute.equal(table["scheduler"], texts_of([self.result["scheduler"]])[0])
        return table if pyarrow.compute.all(is_own).as_py() else table.filter(is_own)

    @cached_property
    def flows(self) -> Any:
        return self._own(self.run.flows)

    @cached_property
    def by_seed(self) -> BySeed:
        return results_by_seed(self.run.summary)[self.result["scheduler"]]

    @cached_property
    def links_of_all_seeds(self) -> Any:
        return self._own(self.run.links)

    @cached_property
    def links(self) -> Any:
        """Of the first seed."""
        every = self.links_of_all_seeds
        return every.slice(0, every.num_rows // len(self.by_seed))

    def of_links(self, column: str) -> NDArray[np.float64]:
        return numbers_in(self.links_of_all_seeds[column])

    def of_flows(self, column: str) -> NDArray[np.float64]:
        """A flow that began in the warm-up has no times here."""
        values = numbers_in(self.flows[column])
        if column in ("fct_s", "slowdown") and "in_warmup" in self.flows.column_names:
            return np.where(numbers_in(self.flows["in_warmup"].cast("double")), np.nan, values)
        return values

    @cached_property
    def loads(self) -> NDArray[np.float32]:
        """A row per link direction and a column per period; none if the run has no such record."""
        values = numbers_in(self.links["load"].combine_chunks().flatten(), np.float32)
        return np.asarray(np.nan_to_num(values).reshape(self.links.num_rows, -1))


def contenders(runs: Sequence[StoredRun]) -> list[Contender]:
    folders = [run.path.resolve().name for run in runs]
    if len(set(folders)) < len(folders):
        folders = [f"{number} {folder}" for number, folder in enumerate(folders, 1)]
    return [
        Contender(f"{folder}: " * (len(runs) > 1) + result["scheduler"], run, result)
        for folder, run in zip(folders, runs, strict=True)
        for result in run.summary["results"]
    ]
