"""Draws the race at +1 ms as an SVG bar chart, on a logarithmic scale."""

import math

from tables import SPEED_UPS, WARM_ROWS, Figures, number

BARS = {"Farwalk": ("farwalk", "#0072b2"), "Sshfs": ("sshfs", "#e69f00"), "JuiceFs": ("JuiceFS", "#999999")}
LEFT, TOP, DECADE, BAR, ROW = 160, 56, 125, 11, 44
SHORTEST_S, DECADES = 0.01, 4


def x_of(seconds: float) -> float:
    return LEFT + DECADE * max(math.log10(seconds / SHORTEST_S), 0.02)


def text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{words}</text>'


def box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:.0f}" y="{y:.0f}" width="{width:.0f}" height="{height:.0f}" fill="{colour}"/>'


def draw(figures: Figures) -> str:
    rows = [*SPEED_UPS, *WARM_ROWS]
    width, bottom = LEFT + DECADES * DECADE + 60, TOP + len(rows) * ROW
    parts = [box(0, 0, width, bottom + 24, "white"), text(LEFT, 20, "Seconds over a 1 ms link; shorter is better")]
    for index, (label, colour) in enumerate(BARS.values()):
        parts += [box(LEFT + 90 * index, 31, BAR, BAR, colour), text(LEFT + 90 * index + 16, 41, label)]
    for decade in range(DECADES + 1):
        x = LEFT + decade * DECADE
        parts += [box(x, TOP - 4, 1, bottom - TOP, "#dddddd")]
        parts += [text(x, bottom + 12, number(SHORTEST_S * 10**decade), "middle")]
    for place, row in enumerate(rows):
        parts.append(text(LEFT - 8, TOP + place * ROW + 21, row, "end"))
        for index, (system, (_, colour)) in enumerate(BARS.items()):
            seconds, y = figures[f"{system}/{row}"], TOP + place * ROW + index * (BAR + 1)
            parts += [box(LEFT, y, x_of(seconds) - LEFT, BAR, colour), text(x_of(seconds) + 4, y + 10, number(seconds))]
    frame = f'width="{width}" height="{bottom + 24}" font-family="sans-serif" font-size="12"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {frame}>', *parts, "</svg>", ""])
