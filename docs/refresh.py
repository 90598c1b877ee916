"""Run the README's first example, and store what it prints and plots: `make readme`."""

import contextlib
import io
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def main():
    readme = ROOT / "README.md"
    text = readme.read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```\n\n```text\n(.*?)```", text, re.DOTALL)
    names = {}
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(example[1], names)
    start, end = example.span(2)
    readme.write_text(text[:start] + output.getvalue() + text[end:], encoding="utf-8")
    names["figure"].set_size_inches(7.5, 4.5)
    names["figure"].savefig(ROOT / "docs/img/first-example.png", dpi=120)


if __name__ == "__main__":
    main()
