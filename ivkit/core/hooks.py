"""What a lower layer needs from a higher one. The package's ``__init__``, above both, sets it."""

from collections.abc import Callable
from typing import Any

# The diagnostics at the foot of a table, by key, which a `Result` hands to maketables.
table_foot: Callable[[Any], dict[str, Any]]
