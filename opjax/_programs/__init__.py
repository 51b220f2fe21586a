"""Compiled programs: made once, held while there is room, and kept on disk if asked."""

from opjax._programs.compiling import being_compiled, cache_programs, compiled

__all__ = ["being_compiled", "cache_programs", "compiled"]
