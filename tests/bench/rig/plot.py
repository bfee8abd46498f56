"""Grouped bars as SVG. The background is clear, and the colours suit light and dark pages."""
import math
from pathlib import Path
from xml.sax.saxutils import escape

OURS = "Ringside"
COLOURS = {OURS: "#e8590c", "nginx": "#3b82c4", "Varnish": "#9c7bd0", "Traffic Server": "#4aa596"}
INK = "#768390"
WIDTH, LEFT, RIGHT, TOP = 840, 250, 150, 84
BAR, GROUP_GAP = 15, 14


def _text(x, y, words, style=""):
    return f'<text x="{x:.1f}" y="{y:.1f}" {style}>{escape(words)}</text>'


def _relative(rates):
    best = max((rate for server, rate in rates.items() if server != OURS), default=None)
    return best and {server: rate / best for server, rate in rates.items()}


def _axis(steps, unit, bottom):
    for step in range(steps + 1):
        x = LEFT + step / 2 * unit
        yield _text(x, TOP - 14, f"{step / 2:g}x", 'text-anchor="middle" font-size="12"')
        if step in (0, 2):
            dashes = 'stroke-dasharray="3 3"' if step else ""
            yield f'<path d="M{x:.1f} {TOP - 8}V{bottom}" stroke="{INK}" {dashes}/>'


def _group(title, ratios, unit, top):
    yield _text(LEFT - 12, top + len(ratios) * BAR / 2 + 4, title, 'text-anchor="end"')
    for number, (server, ratio) in enumerate(ratios.items()):
        y, colour = top + number * BAR, COLOURS[server]
        yield (f'<rect x="{LEFT}" y="{y}" width="{ratio * unit:.1f}" height="{BAR - 2}" '
               f'fill="{colour}"/>')
        # Labels start beyond the dashed line, so that it never crosses one.
        yield _text(LEFT + max(ratio, 1) * unit + 6, y + BAR - 4, f"{ratio:.2f}x {server}",
                    f'font-size="12" fill="{colour}"' + ' font-weight="bold"' * (server == OURS))


def draw(path, rates):
    """`rates` maps a workload to a dict of each server's requests per second of CPU time."""
    groups = {title: ratios for title, row in rates.items() if (ratios := _relative(row))}
    if not groups:
        raise ValueError("the plot needs a rival")
    steps = math.ceil(2 * max(max(ratios.values()) for ratios in groups.values()))
    unit = (WIDTH - LEFT - RIGHT) / (steps / 2)
    title = "Requests per second of server CPU time"
    shapes = [_text(8, 22, title, 'font-size="17" font-weight="bold"'),
              _text(8, 42, "Relative to the best rival in each workload; longer is better")]
    y = TOP
    for name, ratios in groups.items():
        shapes += _group(name, ratios, unit, y)
        y += len(ratios) * BAR + GROUP_GAP
    Path(path).write_text("\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y}" '
        f'viewBox="0 0 {WIDTH} {y}" role="img" font-family="Helvetica, Arial, sans-serif" '
        f'font-size="13" fill="{INK}">', f"<title>{title}</title>", *shapes,
        *_axis(steps, unit, y - GROUP_GAP // 2), "</svg>\n"]))
