"""Draw docs/pictures: the default run on a simulated plot in three colourings, and two parts of its report.

Needs Chromium and the development packages.
"""

import argparse
import base64
import io
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import Page, sync_playwright

import forestseg
from forestseg.report import write_report
from forestseg.simulate import simulate_plot

PANELS = {"tree": "Trees", "wood": "Leaf and wood", "branch": "Branches"}
WIDTH, HEIGHT = 500, 560  # of one panel
PARTS = {"report-plot": ".row.overview", "report-tree": "#tree"}
PAGE_WIDTH = 1280
COLOURS = 256  # a palette keeps each file under 400 kB

_OFFLINE = ["--disable-gpu", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
_DRAW = """([mode, title, width, height]) => {
  const canvas = byId("plot-view");
  Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
  plotView.annotate = (context) => {
    context.font = `600 19px ${FONT}`;
    writeText(context, "#e4ebe5", title, 18, 32);
  };
  colourBy(mode);
  plotView.look(0.5, 0.25);
  plotView.magnify(1.03);
  plotView.panY += 18;
  plotView.draw();
  return canvas.toDataURL().split(",")[1];
}"""


def colourings(page: Page) -> Image.Image:
    picture = Image.new("RGB", (WIDTH * len(PANELS), HEIGHT))
    for place, (mode, title) in enumerate(PANELS.items()):
        panel = Image.open(io.BytesIO(base64.b64decode(page.evaluate(_DRAW, [mode, title, WIDTH, HEIGHT]))))
        picture.paste(panel.resize((WIDTH, HEIGHT), Image.Resampling.LANCZOS), (place * WIDTH, 0))
    return picture


def pictures(report: Path) -> dict[str, Image.Image]:
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=_OFFLINE)
        window = {"width": PAGE_WIDTH, "height": 1000}
        page = browser.new_context(offline=True, device_scale_factor=2, viewport=window).new_page()
        page.goto(report.as_uri(), timeout=0)
        page.wait_for_selector("body[data-ready]", timeout=0)
        shots = {name: page.locator(part).screenshot(timeout=0) for name, part in PARTS.items()}
        parts = {name: Image.open(io.BytesIO(shot)).convert("RGB").reduce(2) for name, shot in shots.items()}
        return parts | {"result": colourings(page)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("docs/pictures"), help="a folder")
    parser.add_argument("--seed", type=int, default=2)
    args = parser.parse_args()
    plot = simulate_plot("mixed", seed=args.seed, size=15, trees=7, spacing=0.035, slope_deg=6)
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.html"
        write_report(forestseg.run(plot.cloud), report)
        for name, picture in pictures(report).items():
            few = picture.quantize(COLOURS, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
            few.save(args.output / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
