"""Every trial that a sweep has finished, in SQLite."""

import sqlite3
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxsparse.montecarlo.rows import Outcomes, Row
from jaxsparse.montecarlo.totals import MEASURES, Columns

_SCHEMA = """
CREATE TABLE IF NOT EXISTS trials (
    row INTEGER, trial INTEGER, success INTEGER, error REAL, residual REAL, steps REAL,
    PRIMARY KEY (row, trial)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS metrics (
    row INTEGER, name TEXT, trial INTEGER, value REAL, PRIMARY KEY (row, name, trial)
) WITHOUT ROWID
"""
_COLUMNS = (*Outcomes._fields, *MEASURES)
_MOST_TRIALS_HELD = 2**16  # in one piece; a larger result reads its outcomes when asked


class Layout(NamedTuple):
    rows: list[dict[str, Any]]  # their settings
    ids: list[int]  # by which the tables know them
    metrics: list[str]


class Store:
    """The trials of the layout's rows, by position. Each `add` is atomic."""

    def __init__(self, database: sqlite3.Connection, layout: Layout) -> None:
        self.database, self.layout = database, layout
        self._close, self._is_lent = weakref.finalize(self, database.close), False

    def close(self) -> None:
        """Unless rows may still read from it. It then closes with the last of those."""
        if not self._is_lent:
            self._close()

    def make_tables(self) -> None:
        """Or bring those of format 1 up to date."""
        for statement in _SCHEMA.split(";"):
            self.database.execute(statement)
        for name in (name for name in MEASURES if name not in self._columns_of("trials")):
            self.database.execute(f"ALTER TABLE trials ADD COLUMN {name} REAL")

    def add(self, results: Mapping[int, Columns]) -> None:
        """A stored trial stays as it is, but gains the measures that format 1 lacks."""
        insert = (
            f"INSERT INTO trials VALUES (?{', ?' * len(_COLUMNS)}) ON CONFLICT (row, trial) "
            f"DO UPDATE SET {', '.join(f'{name} = excluded.{name}' for name in MEASURES)} "
            "WHERE energy IS NULL"
        )
        with self.database:
            for position, columns in results.items():
                lists = {name: values.tolist() for name, values in columns.items()}
                ids = [self.layout.ids[position]] * len(lists["trial"])
                self.database.executemany(insert, zip(ids, *map(lists.pop, _COLUMNS), strict=True))
                for name, values in lists.items():
                    self.database.executemany(
                        "INSERT OR IGNORE INTO metrics VALUES (?, ?, ?, ?)",
                        zip(ids, [name] * len(ids), columns["trial"].tolist(), values, strict=True),
                    )

    def count(self, position: int, trials: range) -> tuple[int, int]:
        """How many of these trials are stored with every metric, and how many succeeded."""
        span = (self.layout.ids[position], trials.start, trials.stop - 1)
        where = "WHERE row = ? AND trial BETWEEN ? AND ?"
        query = f"SELECT COUNT(*), TOTAL(success) FROM trials {where}"
        count, successes = self.database.execute(query, span).fetchone()
        for name in self.layout.metrics:
            query = f"SELECT COUNT(*) FROM metrics {where} AND name = ?"
            measured = self._columns_of("metrics") and self.database.execute(query, (*span, name))
            count = min(count, measured.fetchone()[0] if measured else 0)
        return count, successes

    def has_metric(self, name: str) -> bool:
        query = "SELECT 1 FROM metrics WHERE name = ?"
        return bool(
            self._columns_of("metrics") and self.database.execute(query, (name,)).fetchone()
        )

    def last_trials(self) -> dict[int, int]:
        """By position, for the rows that have a trial."""
        query = "SELECT MAX(trial) FROM trials WHERE row = ?"
        ids = self.layout.ids if self._columns_of("trials") else []
        lasts = (self.database.execute(query, (row,)).fetchone()[0] for row in ids)
        return {position: last for position, last in enumerate(lasts) if last is not None}

    def rows(self) -> list[Row]:
        """Those that have a trial."""
        lasts = self.last_trials()
        readers = [
            (self.layout.rows[i], partial(self._parts, i, last)) for i, last in lasts.items()
        ]
        if sum(lasts.values()) <= _MOST_TRIALS_HELD:
            return [Row.of(settings, joined(list(read()))) for settings, read in readers]
        self._is_lent = True
        return [_StoredRow.reading(settings, read) for settings, read in readers]

    def _columns_of(self, table: str) -> list[str]:
        return [column[1] for column in self.database.execute(f"PRAGMA table_info({table})")]

    def _parts(self, position: int, last: int) -> Iterator[Columns]:
        """A row's trials up to `last`, a query at a time so that a running sweep can write."""
        present, metrics = self._columns_of("trials"), self.layout.metrics
        metric = "(SELECT value FROM metrics m WHERE (m.row, name, m.trial) = (t.row, ?, t.trial))"
        known = metrics if self._columns_of("metrics") else []
        fields = [name if name in present else "NULL" for name in _COLUMNS]
        fields += [metric if known else "NULL"] * len(metrics)
        query = (
            f"SELECT {', '.join(fields)} FROM trials t WHERE row = ? AND trial BETWEEN ? AND ? "
            f"ORDER BY trial LIMIT {_MOST_TRIALS_HELD // 4}"
        )
        first, row = 0, self.layout.ids[position]
        while records := self.database.execute(query, (*known, row, first, last)).fetchall():
            trial, success, *rest = np.array(records, float).T
            columns = (trial.astype(int), success.astype(bool), *rest)
            yield dict(zip((*_COLUMNS, *metrics), columns, strict=True))
            first = records[-1][0] + 1


def joined(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class _StoredRow(Row):
    """It holds its totals, and reads its trials when they are asked for."""

    @staticmethod
    def reading(settings: dict[str, Any], read: Callable[[], Iterator[Columns]]) -> Row:
        row = object.__new__(_StoredRow)
        vars(row).update(
            {"parameters": {}, **settings}, _read=lambda: Row.of(settings, joined(list(read())))
        )
        vars(row)["_totals"] = row._summed(read())
        return row

    @cached_property
    def _whole(self) -> Row:
        return self._read()

    @cached_property
    def outcomes(self) -> Outcomes:  # type: ignore[override]
        return self._whole.outcomes

    @cached_property
    def measures(self) -> Columns:  # type: ignore[override]
        return self._whole.measures

    def __reduce__(self) -> Any:
        return Row, tuple(getattr(self, field.name) for field in fields(Row))
