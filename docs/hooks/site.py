"""For the site: mathematics as MathML, which needs no script, and tutorials as files to run."""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

_MATHEMATICS = re.compile(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', re.DOTALL)
_CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def on_files(files: Any, config: Any) -> Any:
    for page in [file for file in files if re.fullmatch(r"tutorials/.*\.md", file.src_uri)]:
        script = "\n".join(_CODE.findall(page.content_string))
        files.append(File.generated(config, page.src_uri[:-2] + "py", content=script))
    return files


def on_page_markdown(markdown: str, page: Any, **context: Any) -> str:
    if not page.file.src_uri.startswith("tutorials/"):
        return markdown
    return f"{markdown}\n\n[Download this page as a script]({page.file.name}.py).\n"


def on_page_content(content: str, **context: Any) -> str:
    def as_mathml(match: re.Match[str]) -> str:
        tag, display = match[1], "block" if match[1] == "div" else "inline"
        return (
            f'<{tag} class="arithmatex">{convert(html.unescape(match[2]), display=display)}</{tag}>'
        )

    return _MATHEMATICS.sub(as_mathml, content)
