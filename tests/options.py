"""The config groups of a run, and their options."""

import yaml

from forestseg import resources

_DEFAULTS = yaml.safe_load((resources.config_dir() / "config.yaml").read_bytes())["defaults"]
_GROUPS = [group for entry in _DEFAULTS if isinstance(entry, dict) for group in entry]
STAGE_GROUPS = [group for group in _GROUPS if group.isidentifier() and group != "preset"]


def options(group):
    return sorted(path.stem for path in (resources.config_dir() / group).glob("*.yaml"))
