"""The page, the widget and the static notebook view of `explore`. assets/map/ draws the map."""

import base64
from typing import Any

import numpy as np

from docsim.exploring.document_map import DocumentMap
from docsim.report.markup import Html, asset, join, sealed_page, shortened, tag
from docsim.report.packing import pack_map
from docsim.report.parts import left_out, note, table, tiles

PAGE_BYTES = 50_000_000
WIDGET_BYTES = 20_000_000
_VIEW_TOPICS = 10
_SCRIPTS = (
    "elements data colors fields camera points labels stage gestures legend reader export app"
)


def page(result: DocumentMap) -> Html:
    """Render the interactive map as a page of at most `PAGE_BYTES`."""
    title = f"Map of {shortened(result._contents.title)}"
    style, script = asset("map/map.css"), join(Html('"use strict";\n'), _script("page"))
    waiting = tag("noscript", "", "This map needs JavaScript.")

    def holding(packed: bytes) -> Html:
        data = tag("script", "", Html(base64.b64encode(packed).decode()), type="text/plain")
        return sealed_page(title, style, script, tag("main", "docsim-map whole", waiting), data)

    room = (PAGE_BYTES - len(holding(b"").encode())) // 4 * 3
    return holding(pack_map(result._contents, room, f"A map's page holds {PAGE_BYTES / 1e6:g} MB"))


def widget(result: DocumentMap) -> Any:
    """Build the interactive map as an anywidget with at most `WIDGET_BYTES` of data."""
    try:
        from anywidget import AnyWidget
        from traitlets import Bytes, List
    except ImportError:
        raise ImportError(
            "The map's widget needs anywidget; install docsim[notebook], or use save_report."
        ) from None

    class MapWidget(AnyWidget):
        """The map in a notebook. `selected` lists the positions of the selected documents."""

        _esm, _css = str(_script("widget")), str(asset("map/map.css"))
        _packed = Bytes().tag(sync=True)
        selected: Any = List().tag(sync=True)

    purpose = f"A map in a notebook holds {WIDGET_BYTES / 1e6:g} MB"
    return MapWidget(_packed=pack_map(result._contents, WIDGET_BYTES, purpose))


def view(result: DocumentMap) -> Html:
    """Render what a notebook shows where the widget cannot run: the largest topics."""
    topic, names = result._contents.levels[1]
    sizes = np.bincount(topic[topic >= 0], minlength=len(names)).tolist()
    rows = [
        {"topic": number, "documents": sizes[number], "name": name}
        for number, name in enumerate(names[:_VIEW_TOPICS])
    ]
    return join(
        tiles({"documents": len(topic), "topics": len(names)}),
        table(rows),
        left_out(len(rows), len(names), "topics", "to_pandas() has every document's."),
        note(
            "The interactive map needs a running notebook with anywidget, which docsim[notebook] "
            'installs. save_report("map.html") writes it as a page.'
        ),
    )


def _script(entry: str) -> Html:
    return join(asset(f"map/{name}.js") for name in [*_SCRIPTS.split(), entry])
