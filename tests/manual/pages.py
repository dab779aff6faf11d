"""Reading the manual's examples, and following them.

python pages.py PAGE… follows the pages as a reader would: in this folder, through a real shell.
"""

import re
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```\n", re.M | re.S)
NUMBER = re.compile(r"[-+]?\d(?:[\d,.]*\d)?")


@dataclass
class Example:
    """`shown` is the output that the page gives, and `exact` the answer that it then states."""

    language: str
    code: str
    file: str | None = None
    shown: str | None = None
    exact: int | None = None


def examples(page):
    prose, *parts = FENCE.split(page.read_text("utf-8"))
    found = []
    for language, code, after in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        if language != "text":
            saved = re.search(r"Save this as `(.+)`:\s*$", prose)
            assert saved or language in ("sh", "python"), f"{page.name} has code that nothing runs"
            found.append(Example(language, code, saved and saved[1]))
        elif not prose.strip():
            found[-1].shown = code
            if stated := re.match(r"\s*The exact answer is ([\d,]+\d)", after):
                found[-1].exact = int(stated[1].replace(",", ""))
        prose = after
    return found


def commands(script):
    """Each command's words. A backslash or an open quote carries one over to the next line."""
    text = ""
    for line in script.replace("\\\n", "").splitlines(keepends=True):
        try:
            words = shlex.split(text := text + line, comments=True)
        except ValueError:
            continue
        text = ""
        if words:
            yield words
    assert not text, f"a quote is never closed in {text}"


def form(output):
    """What does not change with the noise. Of two like tables, either may be the hub."""
    figures = re.sub(r"~#|# ± #", "#", NUMBER.sub("#", output))
    return re.sub(r"\b(left|right)\b", "side", figures).split()


def follow(page, shell, python):
    """Both take code, and give what it prints. The page shows the end, or with … the start."""
    for each in examples(page):
        if each.file:
            Path(each.file).write_text(each.code, "utf-8")
            continue
        printed = (shell if each.language == "sh" else python)(each.code)
        if each.shown is None:
            continue
        shown = form(each.shown.removesuffix("…\n"))
        is_start = each.shown.endswith("…\n")
        part = form(printed)[: len(shown)] if is_start else form(printed)[-len(shown) :]
        assert part == shown, f"{page.name} should show:\n{printed}"
        for output in (printed, each.shown) if each.exact else ():
            line = output.splitlines()[0 if is_start else -each.shown.count("\n")]
            estimate = float(NUMBER.search(line)[0].replace(",", ""))
            # Over seven standard errors in every example.
            assert 0.8 < estimate / each.exact < 1.2, f"{page.name} states another answer: {line}"


def _typed(*program):
    def run(code):
        # Whoever runs this has set the package up already.
        if code.startswith(("make ", "pip install ")):
            return ""
        done = subprocess.run([*program, code], capture_output=True, text=True)
        assert done.returncode == 0, f"{code}\n{done.stderr}"
        return done.stdout

    return run


if __name__ == "__main__":
    for name in sys.argv[1:]:
        follow(Path(name), _typed("bash", "-ec"), _typed("python", "-c"))
        print(f"followed {Path(name).name}", flush=True)
