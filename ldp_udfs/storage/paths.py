"""What a path or a URI names, and how each reader wants it spelled. Nothing else parses one."""

import os
import re
import uuid
from fnmatch import fnmatchcase
from urllib.parse import unquote, urlsplit

from ldp_udfs.core.errors import InputError, without_secrets

PathLike = str | os.PathLike[str]

CATALOGUE = "table:"
ARROW_SCHEMES = ("s3", "s3a", "s3n", "gs", "gcs", "abfs", "abfss", "hdfs")
WILDCARD = re.compile(r"[*?\[{]")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_REMOTE = re.compile(r"(?!file:)[A-Za-z][\w+.-]+:/")
_FILE_URI = re.compile(r"file:(//(localhost)?(?=/)|(?!//))", re.IGNORECASE)


def is_remote(path: str) -> bool:
    return bool(_REMOTE.match(path)) and not _FILE_URI.match(path)


def without_file_scheme(path: str) -> str:
    """The path in `file:/x`, `file:///x` or `file://localhost/x`. Any other text stays.

    Spark leaves a % in a name as it is, and others escape it, so what exists decides.
    """
    if not (scheme := _FILE_URI.match(path)):
        return path
    parts = path[scheme.end() :].split("/")
    for index, part in enumerate(parts):
        if "%" in part and not os.path.lexists("/".join(parts[: index + 1])):
            parts[index] = unquote(part)
    return "/".join(parts)


def local_path(path: str) -> str:
    """The absolute path of what is on this machine."""
    path = without_file_scheme(path)
    if path.startswith("file://"):
        raise InputError(f"{path} names another host. For this machine, write file:///PATH.")
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", path):
        raise InputError(f"{path} is not a local path. Read it with --engine spark.")
    if not path:
        raise InputError("The path is empty. Name a file, a folder or a glob.")
    return os.path.abspath(os.path.expanduser(path))


def file_identity(path: str) -> str:
    """One name for a file, however its path is spelled. State files hold it."""
    local = re.sub(r"^dbfs:(?=/Volumes/)", "", without_file_scheme(path))
    local = re.sub(r"^s3[an]:", "s3:", re.sub(r"^dbfs:/+", "/dbfs/", local))
    return os.path.realpath(local) if os.path.isabs(local) else without_secrets(local)


def resolved(path: PathLike) -> str:
    """The same for what a user gave, which may be relative, and may be a folder or a glob."""
    text = os.fspath(path)
    return file_identity(text if is_remote(text) else local_path(text)).rstrip("/") or "/"


def is_absolute(name: str) -> bool:
    return os.path.isabs(name) or is_remote(name)


def split_query(uri: str) -> tuple[str, str]:
    """The path, and options such as `?region=eu-west-1`. Any other `?` is a wildcard."""
    query = re.search(r"\?\w+=[^?]*$", uri)
    return (uri[: query.start()], query[0]) if query else (uri, "")


def inside(folder: PathLike, name: str) -> str:
    """The path of a file in a folder, whose URI may end in options."""
    path = os.fspath(folder)
    path, mark, options = path.partition("?") if is_remote(path) else (path, "", "")
    return f"{path.rstrip('/')}/{name}{mark}{options}"


def temporary_name(path: str) -> str:
    """A name beside `path` that readers pass over, as it starts with a dot."""
    folder, slash, name = path.rstrip("/").rpartition("/")
    return f"{folder}{slash}.{name[:100]}.{uuid.uuid4().hex[:12]}.tmp"


def masked(path: str) -> str:
    """A path without its partitions' values, or the names below them, which may repeat them."""
    parts = path.replace(os.sep, "/").split("/")
    first = next((i for i, part in enumerate(parts) if "=" in part[1:]), len(parts))
    shown = [part.partition("=")[0] + "=*" if "=" in part[1:] else "*" for part in parts[first:]]
    if shown[-1:] == ["*"] and (kind := re.search(r"\.(csv|tsv|jsonl?|parquet|orc)(\.gz)?$", path)):
        shown[-1] += kind[0]
    return "/".join(parts[:first] + shown)


def is_hidden(name: str) -> bool:
    """Whether Spark would pass over a file or folder of this name."""
    return (
        name.startswith(".")
        or (name.startswith("_") and "=" not in name)
        or name.endswith("._COPYING_")
    )


def hive_partition(root: str, path: str) -> tuple[tuple[str, str | None], ...]:
    """The `name=value` folders between `root` (a folder or a glob) and the file `path`."""
    root, path = root.replace(os.sep, "/").rstrip("/"), path.replace(os.sep, "/")
    if not f"{path}/".startswith(f"{root}/"):
        root = fixed_part(root)
    if not path.startswith(f"{root}/"):
        return ()
    pairs = (folder.partition("=") for folder in path[len(root) :].split("/")[:-1])
    return tuple(
        (unquote(name), None if value in (_HIVE_NULL, "") else unquote(value))
        for name, equals, value in pairs
        if name and equals
    )


def fixed_part(pattern: str) -> str:
    """The folder above a glob's first wildcard."""
    wildcard = WILDCARD.search(pattern)
    return pattern[: wildcard.start()].rpartition("/")[0] if wildcard else pattern


def alternatives(pattern: str) -> list[str]:
    """The globs that one with braces stands for."""
    if not (braces := re.search(r"\{([^{}]*)\}", pattern)):
        return [pattern]
    before, after = pattern[: braces.start()], pattern[braces.end() :]
    return [x for choice in braces[1].split(",") for x in alternatives(before + choice + after)]


def _matches(pattern: list[str], parts: list[str]) -> bool:
    if not pattern:
        return not any(map(is_hidden, parts))
    if not parts:
        return False
    visible = not is_hidden(parts[0])
    if pattern[0] == "**":
        return _matches(pattern[1:], parts) or (visible and _matches(pattern, parts[1:]))
    fits = parts[0] == pattern[0] or (visible and fnmatchcase(parts[0], pattern[0]))
    return fits and _matches(pattern[1:], parts[1:])


def takes_in(pattern: str, path: str) -> bool:
    """Whether a glob names this file or a folder above it, and nothing hidden is on the way."""
    return any(_matches(each.split("/"), path.split("/")) for each in alternatives(pattern))


def qualified(path: str) -> str:
    """A path of Python's as a URI, since Spark would look on its default file system."""
    path = without_file_scheme(path)
    if urlsplit(path).scheme:
        return path
    # Shared and serverless compute refuse file:, and a volume is not on the executors' disks.
    if "DATABRICKS_RUNTIME_VERSION" in os.environ and path.startswith(("/Volumes/", "/dbfs/")):
        return f"dbfs:{path.removeprefix('/dbfs')}"
    return f"file:{path}"


def within(uri: str) -> str:
    """The path on a URI's file system."""
    return re.sub(r"^[A-Za-z][\w+.-]*:(//[^/]*)?", "", uri)


def escaped(path: str) -> str:
    """Spark takes every path for a glob."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path)


def escaped_uri(path: str) -> str:
    """A listed file, for Spark."""
    return escaped(qualified(path))
