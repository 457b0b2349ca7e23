"""Settings from a YAML file, from `key=value` overrides, or from a mapping."""

import os
import re
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from radar_pipeline.core.errors import InputError, SettingsError
from radar_pipeline.core.text import read_text
from radar_pipeline.settings.schema import Settings
from radar_pipeline.settings.validation import validate

MAX_FILE_BYTES = 2**20
MAX_NODES = 100_000
MAX_DEPTH = 32

SettingsLike = Settings | Mapping[str, Any] | None


def as_settings(given: SettingsLike) -> Settings:
    return given if isinstance(given, Settings) else validate(Settings, given)


def load_settings(path: str | os.PathLike[str] | None = None, overrides: Iterable[str] = ()) -> Settings:
    """Read settings from a YAML file, apply overrides, and return them validated.

    Args:
        path: The file, or None to start from the defaults.
        overrides: Strings such as "gate.window=64", applied in order. Each value is read as YAML.

    Raises:
        SettingsError: The file cannot be read, it or an override is malformed, or a setting is unknown, out of range or
            at odds with another.
    """
    tree = {} if path is None else read_yaml(Path(path))
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or not key.strip():
            raise SettingsError(f"--set {override!r} must have the form key=value, such as gate.window=64")
        if key.count(".") > MAX_DEPTH:
            raise SettingsError(f"unknown setting {key:.80}")
        tree = _with(tree, key.strip().split("."), _parse(text, f"--set {key}"))
    return validate(Settings, tree)


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        tree = _parse(read_text(path, MAX_FILE_BYTES), str(path))
    except InputError as error:
        raise SettingsError(str(error)) from None
    if tree is not None and not isinstance(tree, dict):
        raise SettingsError(f"{path} must hold 'key: value' lines, with a space after each colon")
    return tree or {}


def _with(tree: Any, keys: list[str], value: Any) -> Any:
    """`tree` with one value replaced. A section given whole is merged, so that it drops no key silently."""
    branch = dict(tree) if isinstance(tree, dict) else {}
    if keys:
        return branch | {keys[0]: _with(branch.get(keys[0]), keys[1:], value)}
    return branch | value if isinstance(value, dict) else value


def _parse(text: str, where: str) -> Any:
    # Editors and web pages leave no-break spaces and trailing tabs, which look like nothing and which YAML refuses.
    lines = re.split(r"\r\n|\r|\n", text.replace("\N{NO-BREAK SPACE}", " "))
    text = "\n".join(line.rstrip(" \t") for line in lines)
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        problem = "a tab; YAML indents and separates with spaces" if "'\\t'" in str(error.problem) else error.problem
        raise SettingsError(f"{where}{line}: {problem!s:.200}") from None
    # PyYAML lets the last kinds through for a value that does not suit its explicit tag.
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, TypeError, ArithmeticError) as error:
        raise SettingsError(f"{where} is not valid YAML: {str(error).splitlines()[0]:.200}") from None


class _Loader(yaml.SafeLoader):
    """Safe YAML that refuses repeated keys and reads numbers as YAML 1.2 does.

    PyYAML follows YAML 1.1, where 1e-6 is a string, 0100 is 64 and 1:30 is 90.
    """

    def __init__(self, stream: str) -> None:
        super().__init__(stream)
        self._nodes = self._depth = 0

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        """Refuse a document that is past a limit as soon as it is, without parsing the rest."""
        self._nodes += 1
        self._depth += 1
        if self._nodes > MAX_NODES:
            raise ValueError(f"it has more than {MAX_NODES} values")
        if self._depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def construct_document(self, node: yaml.Node) -> Any:
        """Aliases can make a small file stand for a huge or endless one, so the limits hold for what it expands to."""
        waiting = [(node, 1)]
        nodes = characters = 0
        while waiting:
            outer, depth = waiting.pop()
            inner = []
            if isinstance(outer, yaml.MappingNode):
                self._refuse_repeats(outer)
                inner = [part for pair in outer.value for part in pair]
            elif isinstance(outer, yaml.SequenceNode):
                inner = outer.value
            else:
                characters += len(outer.value)
            nodes += len(inner)
            if nodes > MAX_NODES or characters > MAX_FILE_BYTES or depth > MAX_DEPTH:
                raise ValueError(
                    f"it expands to more than {MAX_NODES} values, {MAX_FILE_BYTES} characters or {MAX_DEPTH} levels"
                )
            waiting += [(part, depth + 1) for part in inner]
        return super().construct_document(node)

    @staticmethod
    def _refuse_repeats(node: yaml.MappingNode) -> None:
        lines: dict[Hashable, int] = {}
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in lines:
                    problem = f"the key {key.value:.80} is repeated; it is also on line {lines[key.value]}"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                lines[key.value] = key.start_mark.line + 1


_INT, _FLOAT, _DATE = (f"tag:yaml.org,2002:{name}" for name in ("int", "float", "timestamp"))
_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag not in (_INT, _FLOAT, _DATE)]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
for _tag, _pattern in (
    (_INT, rf"[-+]?{_DIGITS}$"),
    (_FLOAT, rf"[-+]?(?:{_DIGITS}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?$"),
):
    _Loader.add_implicit_resolver(_tag, re.compile(_pattern), list("-+.0123456789"))
_Loader.add_constructor(_INT, lambda _, node: int(node.value))
