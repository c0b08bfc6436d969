"""YAML configs. A key that is unknown, or given twice, is an error."""

from pathlib import Path
from typing import Any, TypeVar

import yaml

from chisel_torch import limits
from chisel_torch.errors import InputError
from chisel_torch.options import Options

Config = TypeVar("Config", bound=Options)


def settle(model: type[Config], flags: dict[str, Any]) -> Config:
    """The config file that ``flags`` name, overridden by the other flags."""
    path = flags.pop("config", None)
    written = _read(Path(path)) if path else {}
    return model.checked(**{str(key): value for key, value in written.items()} | flags)


class _Loader(yaml.SafeLoader):
    """Reads YAML safely, and refuses a key that is given twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value if isinstance(key.value, str)]
        if len(set(keys)) < len(keys):
            raise InputError(f"The config key {max(keys, key=keys.count)!r} is given twice. Keep one.")
        return super().construct_mapping(node, deep)


def _read(path: Path) -> dict[str, Any]:
    """A config file's settings. One that is too large or too deep is refused before it is built."""
    if path.stat().st_size > limits.CONFIG_BYTES:
        raise InputError(f"The config {path} is over the limit of {limits.CONFIG_BYTES:,} bytes.")
    content = path.read_bytes()
    depth = 0
    try:
        for event in yaml.parse(content, _Loader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > limits.CONFIG_DEPTH:
                raise InputError(
                    f"The config {path} is nested past the limit of {limits.CONFIG_DEPTH} levels."
                )
            if isinstance(event, yaml.AliasEvent):
                raise InputError(
                    f"The config {path} uses the alias *{event.anchor}, which can expand without limit. "
                    "Write it out."
                )
        settings = yaml.load(content, _Loader) or {}
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"The config {path} is not valid YAML in UTF-8: {error}") from None
    if not isinstance(settings, dict):
        raise InputError(f"The config {path} must be lines of 'key: value'.")
    return settings
