"""Converting LaTeX to text with pylatexenc, within a limit on its work.

It takes exponential time for some nested macros that lack their arguments.
"""

from typing import Any

from pylatexenc import latex2text, latexwalker

STEPS_PER_CHARACTER = 50
"""A step reads a token or writes a few characters. Real values take fewer than 5 a character."""

KNOWN_MACROS = latex2text.get_default_latex_context_db()
_SYNTAX = latexwalker.get_default_latex_context_db()


def latex_to_text(source: str) -> str:
    """Return the text of some LaTeX. Raises a `RecursionError` at the limit, among other errors."""
    walker = _CountingWalker(source)
    return str(_CountingConverter(walker).nodelist_to_text(walker.get_latex_nodes()[0]))


class _CountingWalker(latexwalker.LatexWalker):  # type: ignore[misc]
    def __init__(self, source: str) -> None:
        super().__init__(source, _SYNTAX)
        self._steps_left = STEPS_PER_CHARACTER * len(source)

    def spend(self, steps: int) -> None:
        self._steps_left -= steps
        if self._steps_left < 0:
            raise RecursionError  # which pylatexenc does not catch

    def get_token(self, *arguments: Any, **options: Any) -> Any:
        self.spend(1)
        return super().get_token(*arguments, **options)


class _CountingConverter(latex2text.LatexNodes2Text):  # type: ignore[misc]
    def __init__(self, walker: _CountingWalker) -> None:
        super().__init__(KNOWN_MACROS)
        self._walker = walker

    def node_to_text(self, *arguments: Any, **options: Any) -> Any:
        text = super().node_to_text(*arguments, **options)
        self._walker.spend(1 + len(text or "") // 10)
        return text
