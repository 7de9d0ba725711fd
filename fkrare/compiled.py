"""For plugins that bring compiled code of their own. Importing it imports numba."""

from fkrare.compiler.fallback import routine_of
from fkrare.compiler.jit import cached, call_at, generator_at, helper, inlined, routine, scratch, table_at

__all__ = ["cached", "call_at", "generator_at", "helper", "inlined", "routine", "routine_of", "scratch", "table_at"]
