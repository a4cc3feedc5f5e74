"""The map of the mix: its page's size, and how quickly Chromium opens, moves and filters it."""

import shutil
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, sync_playwright

import docsim
from benchmarks.harness import WORK, mix_file, print_table, run_sections, timed

PAGE = WORK / "map.html"
FLAGS = ["gpu", "quic", "background-networking", "component-update", "sync"]
PAINTED = "await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));"

# Sends one event a frame, and returns the milliseconds between the frames.
MOTION = """async (kind) => {
  const stage = document.querySelector(".stage"), times = [];
  for (let frame = 0; frame <= 120; frame++) {
    const isOut = frame % 60 >= 30;
    const key = frame % 2 ? "ArrowLeft" : "ArrowRight";
    stage.dispatchEvent(kind === "zoom"
      ? new WheelEvent("wheel", { deltaY: isOut ? 40 : -40, clientX: 700, clientY: 450 })
      : new KeyboardEvent("keydown", { key, bubbles: true }));
    await new Promise(requestAnimationFrame);
    times.push(performance.now());
  }
  return times.slice(1).map((time, frame) => time - times[frame]);
}"""


def until_painted(page: Page, action: str) -> str:
    """Run some JavaScript, and return the time from its start to the end of the next frame."""
    script = (
        f"const start = performance.now(); {action}; {PAINTED} return performance.now() - start"
    )
    return f"{page.evaluate(f'async () => {{ {script} }}'):.0f} ms"


def search(page: Page, query: str) -> str:
    box = "document.querySelector('.search')"
    enter = "new KeyboardEvent('keydown', { key: 'Enter' })"
    taken = until_painted(page, f"{box}.value = '{query}'; {box}.dispatchEvent({enter})")
    page.wait_for_timeout(800)
    return taken


def lasso(page: Page) -> str:
    page.press(".stage", "l")
    page.mouse.move(930, 450)
    page.mouse.down()
    for angle in np.linspace(0, 2 * np.pi, 100):
        page.mouse.move(680 + 250 * np.cos(angle), 450 + 250 * np.sin(angle))
    start = time.perf_counter()
    page.mouse.up()
    until_painted(page, "")
    return f"{1000 * (time.perf_counter() - start):.0f} ms ({page.inner_text('.selection b')})"


def measure(page: Page, path: Path) -> dict[str, str]:
    start = time.perf_counter()
    page.goto(path.as_uri())
    page.wait_for_selector(".label", state="attached")
    figures = {"Open": f"{time.perf_counter() - start:.1f} s"}
    for kind in ("pan", "zoom"):
        median, slow = np.percentile(page.evaluate(MOTION, kind), [50, 95])
        figures[f"A frame of a {kind}: median, 95th percentile"] = f"{median:.0f}, {slow:.0f} ms"
    figures["First search"] = search(page, "space shuttle")
    figures["Later search"] = search(page, "oil price")
    search(page, "")
    chooser = "document.querySelector('select')"
    recolor = f"{chooser}.value = 1; {chooser}.dispatchEvent(new Event('change'))"
    return figures | {"Recolour": until_painted(page, recolor), "Lasso": lasso(page)}


def browse(path: Path) -> None:
    with sync_playwright() as playwright:
        flags = [f"--disable-{feature}" for feature in FLAGS]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        columns = []
        for ratio in (1, 2):
            size = {"width": 1440, "height": 900}
            with browser.new_page(viewport=size, device_scale_factor=ratio, offline=True) as page:
                columns.append(measure(page, path))
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    header = ["", "Pixel ratio 1", "Pixel ratio 2"]
    print_table("The page in Chromium at 1440 × 900, without a GPU", header, rows)


def mix(data: Path) -> None:
    found = docsim.explore(mix_file(data))
    seconds, _ = timed(lambda: found.save_report(PAGE))
    row = [
        f"{found.to_arrow().num_rows:,}",
        f"{PAGE.stat().st_size / 1e6:.1f} MB",
        f"{seconds:.1f} s",
    ]
    print_table("The map of the mix", ["Documents", "Page", "Writing it"], [row])
    browse(PAGE)


if __name__ == "__main__":
    run_sections(__doc__, {"mix": mix})
