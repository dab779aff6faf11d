"""The manual and `--help` name what exists, and leave nothing out."""

import re

import pytest

import ldp_udfs
from tests.manual.pages import FENCE, PAGES, ROOT, Example, examples, follow
from tests.manual.reader import command_names, help_of

COMMANDS = command_names()
FLAGS = {
    flag
    for name in COMMANDS
    for listed in re.findall(r"^  (-\S+(?: \S+)*)", help_of(name), re.M)
    for flag in re.findall(r"--[a-z][a-z-]+", listed)
}
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@every_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"


def test_the_readme_leads_to_every_page():
    assert all(f"(docs/{page.name})" in prose(PAGES[0]) for page in PAGES[1:])


@every_page
def test_no_command_stands_where_no_test_runs_it(page):
    shown = [
        code for language, code in FENCE.findall(page.read_text("utf-8")) if language == "text"
    ]
    for code in [*shown, *re.findall(r"`([^`]+)`", prose(page))]:
        assert not re.search(
            r"^(ldpjoin(-job)?|python|pytest|pip|spark-submit)\s+\S", code, re.M
        ), code


@every_page
def test_the_flags_that_a_page_names_exist(cli, page):
    named = set(re.findall(r"(?<=[` ])--[a-z][a-z-]+", prose(page)))
    # The help leaves out the negative form of a switch, so the commands are asked about those.
    for flag in named - FLAGS - {"--help", "--py-files"}:
        assert flag.startswith("--no-"), flag
        assert any(cli(name, flag, "--help").code == 0 for name in COMMANDS), flag


def test_the_reference_names_every_command_and_public_name():
    reference = prose(ROOT / "docs/reference.md")
    for name in (*COMMANDS, *set(ldp_udfs.__all__) - {"Protocol", "Sketch"}):
        assert re.search(rf"[`=]{name}\b", reference), name


def test_a_page_that_shows_other_output_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```sh\nrun\n```\n\n```text\n1,010 rows\n```\n\nThe exact answer is 1,000.\n")
    assert examples(page) == [Example("sh", "run\n", None, "1,010 rows\n", 1000)]
    follow(page, lambda code: "Reading 3 files\n990 rows\n", None)
    for printed in ("990 keys\n", "2,000 rows\n"):
        with pytest.raises(AssertionError, match="page"):
            follow(page, lambda code, printed=printed: printed, None)


def test_the_manual_is_short():
    assert sum(page.stat().st_size for page in PAGES) < 150_000
