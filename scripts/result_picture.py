"""Draw docs/result.png: the default run on a simulated plot, in three of its report's colourings.

Needs Chromium and the development packages.
"""

import argparse
import base64
import io
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

import forestseg
from forestseg.report import write_report
from forestseg.simulate import simulate_plot

PANELS = {"tree": "Trees", "wood": "Leaf and wood", "branch": "Branches"}
WIDTH, HEIGHT = 500, 560  # of one panel
COLOURS = 256  # a palette keeps the file under 400 kB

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


def panels(report: Path) -> list[Image.Image]:
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=_OFFLINE)
        page = browser.new_context(offline=True, device_scale_factor=2).new_page()
        page.goto(report.as_uri(), timeout=0)
        page.wait_for_selector("body[data-ready]", timeout=0)
        drawn = [page.evaluate(_DRAW, [mode, title, WIDTH, HEIGHT]) for mode, title in PANELS.items()]
    return [Image.open(io.BytesIO(base64.b64decode(one))) for one in drawn]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("docs/result.png"))
    parser.add_argument("--seed", type=int, default=2)
    args = parser.parse_args()
    plot = simulate_plot("mixed", seed=args.seed, size=15, trees=7, spacing=0.035, slope_deg=6)
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.html"
        write_report(forestseg.run(plot.cloud), report)
        picture = Image.new("RGB", (WIDTH * len(PANELS), HEIGHT))
        for place, panel in enumerate(panels(report)):
            picture.paste(panel.resize((WIDTH, HEIGHT), Image.Resampling.LANCZOS), (place * WIDTH, 0))
    picture.quantize(COLOURS, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(
        args.output, optimize=True
    )


if __name__ == "__main__":
    main()
