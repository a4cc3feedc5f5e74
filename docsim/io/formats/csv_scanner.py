"""Kernels that cut CSV into rows and cells.

Unlike a library's reader they give each row's own bytes and line, so rows can be passed on
unchanged and errors located. A cell is quoted if it starts with a quote and its closing quote ends
the cell; any other quote is an ordinary character.
"""

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel, subroutine
from docsim.io.formats.byte_search import CR, LF, QUOTE, SPACE, TAB, copy_bytes, find_byte

NO_DELIMITER = LF
# The columns of the `shapes` that `cut_cells` fills.
CELLS, FILLED, OPEN_QUOTE = range(3)


@subroutine
def _cell(
    data: Array, at: int, end: int, dialect: tuple[int, int, int]
) -> tuple[int, int, int, int]:
    """Return a cell's start, closing quote and end, and the number of line ends within it.

    The closing quote is 0 if there is none, and -1 if the data ended in the search for it.
    """
    delimiter, quote, padding = dialect
    while at < end and data[at] == padding:
        at += 1
    start, close, lines = at, 0, 0
    if at < end and data[at] == quote:
        close = -1
        while close < 0:
            at = find_byte(data, at + 1, end, quote, quote, CR + 1)
            if at == end:
                break
            following = data[at + 1] if at + 1 < end else 0
            if data[at] != quote:
                lines += data[at] == LF or (data[at] == CR and following != LF and following != CR)
            elif following == quote:
                at += 1
            else:
                close = at
        if close > 0:
            at += 1
            while at < end and data[at] == SPACE and delimiter != SPACE:
                at += 1
            if at == end or data[at] == delimiter or data[at] == LF or data[at] == CR:
                return start, close, at, lines
            close = 0
    at = start - 1
    while True:
        at = find_byte(data, at + 1, end, delimiter, delimiter, CR + 1)
        if at == end or data[at] == delimiter or data[at] == LF or data[at] == CR:
            return start, close, at, 0


@kernel
def split_rows(
    data: Array, final: bool, spans: Array, dialect: tuple[int, int, int]
) -> tuple[int, int, int]:
    """Fill `spans` with the rows that are not empty, as `split_lines` does with lines.

    `dialect` is the delimiter, the quote and the padding after a delimiter; -1 stands for none.
    """
    size = len(data)
    count = start = lines = size - size  # as a literal 0, `_cell` would be compiled twice
    while start < size and count < len(spans):
        at, inner_lines, filled, complete = start, 0, False, True
        while True:
            first, close, at, more_lines = _cell(data, at, size, dialect)
            inner_lines += more_lines
            complete &= close >= 0
            while first < at and (data[first] == SPACE or data[first] == TAB):
                first += 1
            # Alone in its row, "" is how an empty text is told from an empty line.
            filled |= first < at and (close != first + 1 or dialect[0] == NO_DELIMITER)
            if at == size or data[at] == LF or data[at] == CR:
                break
            at += 1
        end = at
        while end < size and data[end] == CR and end < at + 2:
            end += 1
        if not final and (end == size or not complete):
            break
        end = end + 1 if end < size and data[end] == LF else at + (at < size)
        if filled:
            spans[count, 0], spans[count, 1], spans[count, 2] = start, end, lines
            count += 1
        start = end
        lines += 1 + inner_lines
    return count, start, lines


@kernel
def cut_cells(
    data: Array,
    spans: Array,
    dialect: tuple[int, int, int],
    slots: Array,
    found: Array,
    shapes: Array,
) -> None:
    """Record in `found[slots[column], row]` whether a cell is quoted, its start and its end.

    Columns whose slot is negative are skipped. `shapes` gets each row's number of cells, that
    number without the empty cells at its end, and whether a quote is never closed.
    """
    for row in range(len(spans)):
        at, end = spans[row, 0], spans[row, 1]
        column = 0
        while True:
            first, close, at, _ = _cell(data, at, end, dialect)
            quoted = close > 0
            last = close if quoted else at
            if column < len(slots) and slots[column] >= 0:
                found[slots[column], row, 0] = quoted
                found[slots[column], row, 1] = first + quoted
                found[slots[column], row, 2] = last
            column += 1
            shapes[row, OPEN_QUOTE] |= close < 0
            if last > first + quoted:
                shapes[row, FILLED] = column
            if at == end or data[at] == LF or data[at] == CR:
                break
            at += 1
        shapes[row, CELLS] = column


@kernel
def copy_cells(data: Array, found: Array, out: Array, offsets: Array) -> None:
    """Copy cells, with doubled quotes made single."""
    size = 0
    for row in range(len(found)):
        at, end = found[row, 1], found[row, 2]
        while at < end:
            quote = find_byte(data, at, end, QUOTE, QUOTE, 0) if found[row, 0] else end
            size = copy_bytes(data, at, quote + (quote < end), out, size)
            at = quote + 2
        offsets[row + 1] = size
