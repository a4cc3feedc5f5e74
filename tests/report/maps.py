"""Maps that are laid out by hand, and the means to use one in a browser."""

import csv
import io
from dataclasses import replace

import numpy as np
import pyarrow as pa
from sklearn.feature_extraction.text import TfidfVectorizer

from docsim.core.arrays import Rows
from docsim.exploring.document_map import DocumentMap, MapContents, TopicLevel

NAMES = ["kite, hawk", "heron, egret", "trout, pike", "oak, elm"]
CORNERS = np.array([[-1, 1], [1, 1], [-1, -1], [1, -1]])


def make_map(count=40, texts=None, **changes):
    """Document `row` is in topic `row % 4`, in that topic's corner and next to the row 4 later."""
    rows = np.arange(count)
    topic = rows % 4
    texts = texts or [f"The {NAMES[row % 4]} note{row}x" for row in rows]
    vectorizer = TfidfVectorizer(stop_words=["the"])
    weights = vectorizer.fit_transform(texts).sorted_indices()
    neighbors = rows[:, None] + 4 * np.arange(1, 6)
    contents = MapContents(
        title="birds.csv",
        ids=pa.array([f"d{row}" for row in rows]),
        texts=pa.array(texts, pa.large_string()),
        columns={},
        points=np.float32(CORNERS[topic] + 0.1 * np.c_[np.cos(rows), np.sin(rows)]),
        levels=(
            TopicLevel(topic // 2, ["birds", "others"]),
            TopicLevel(topic, NAMES),
            TopicLevel(rows % 8, [f"fine{number}" for number in range(8)]),
        ),
        typicality=rows / count,
        cluster=rows,
        neighbors=np.int32(np.where(neighbors < count, neighbors, -1)),
        similarities=np.float32(np.tile([0.9, 0.8, 0.7, 0.6, 0.5], (count, 1))),
        terms=Rows.from_sparse(weights.indptr, weights.indices, weights.data, weights.shape[1]),
        words=pa.array(vectorizer.get_feature_names_out().tolist(), pa.large_string()),
    )
    contents = replace(contents, **changes)
    return DocumentMap({}, contents, pa.table({"id": contents.ids, "text": contents.texts}))


def settle(page):
    """Wait until the changes so far are drawn."""
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


def listed(root):
    """The ids in the reading panel: of the listed documents, or of the open one's neighbours."""
    return root.locator(".entry .caption bdi:first-of-type").all_text_contents()


def ids(rows):
    return [f"d{row}" for row in rows]


def loop_around(root, corner):
    """The places of a path around one corner of the map."""
    box, (right, up) = root.locator(".stage").bounding_box(), CORNERS[corner]
    width, height = box["width"], box["height"]
    x, y = box["x"] + width / 2, box["y"] + height / 2
    far_x, far_y = x + right * (width / 2 - 3), y - up * (height / 2 - 3)
    return [(x, y), (far_x, y), (far_x, far_y), (x, far_y)]


def drag(page, path, *keys):
    page.mouse.move(*path[0])
    for key in keys:
        page.keyboard.down(key)
    page.mouse.down()
    for place in path[1:]:
        page.mouse.move(*place)
    page.mouse.up()
    for key in keys:
        page.keyboard.up(key)


def download(page, label="Save CSV"):
    """Press a button of the selection. Returns the file's name and its rows."""
    with page.expect_download() as event:
        page.get_by_role("button", name=label).press("Enter")
    text = event.value.path().read_bytes().decode("utf-8-sig")
    return event.value.suggested_filename, list(csv.DictReader(io.StringIO(text, newline="")))
