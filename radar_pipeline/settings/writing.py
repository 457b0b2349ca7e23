"""Writes settings as YAML for a person to read."""

from typing import Any

import numpy as np
import yaml


class _Dumper(yaml.SafeDumper):
    """It writes a large number with an exponent."""

    def represent_data(self, data: Any) -> Any:
        if isinstance(data, float) and abs(data) >= 1e6:
            return self.represent_scalar("tag:yaml.org,2002:float", np.format_float_scientific(data, trim="0"))
        return super().represent_data(data)


def as_yaml(tree: dict[str, Any]) -> str:
    return yaml.dump(tree, Dumper=_Dumper, default_flow_style=None, sort_keys=False, allow_unicode=True, width=50)
