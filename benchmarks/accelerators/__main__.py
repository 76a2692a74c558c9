"""Fail if a step has a nested loop or copies its state, on a small sample of solvers."""

import sys

from benchmarks.accelerators import isolation, report

if reason := isolation.obstacle():
    print(f"NOT CHECKED: {reason}", file=sys.stderr)
else:
    sys.exit("\n".join(report.faults()) or None)
