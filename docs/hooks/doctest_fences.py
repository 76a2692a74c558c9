"""For the API reference: show the examples in docstrings as code."""

import re
from typing import Any

import griffe


class DoctestFences(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **context: Any) -> None:
        if obj.docstring:
            fenced = re.sub(r"(?m)^>>> .*(?:\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = fenced
