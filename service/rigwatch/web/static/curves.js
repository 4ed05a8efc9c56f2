// One quantity against another, such as a power curve: a line from training, and recent points.

import { byId, element } from "./dom.js";
import { point, shape, stretchedSvg } from "./strip.js";
import { number } from "./words.js";

function scaleOf(values) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  return { least, most, at: (value) => (value - least) / (most - least || 1) };
}

function createCurve({ title, x_label: xLabel, y_label: yLabel, lines, points }) {
  const every = [...Object.values(lines), ...Object.values(points)];
  const [x, y] = [0, 1].map((axis) => scaleOf(every.flatMap((series) => series[axis])));
  const places = ([xs, ys]) => xs.map((value, at) => point(x.at(value), y.at(ys[at])));
  const [svg, legend] = [stretchedSvg(), element("p", "legend")];
  const add = (name, kind, outline) => {
    svg.appendChild(shape("path", kind)).setAttribute("d", outline);
    legend.append(element("span", kind, name));
  };
  Object.entries(points).forEach(([name, series], at, { length }) => {
    const dots = places(series).map((place) => `M${place}h0`);
    add(name, at === length - 1 ? "dots latest" : "dots", dots.join(""));
  });
  for (const [name, series] of Object.entries(lines)) add(name, "expected", `M${places(series).join("L")}`);
  svg.setAttribute("aria-label", title);
  const axis = (kind, ...texts) => element("div", kind, ...texts.map((text) => element("span", "", text)));
  return element(
    "figure",
    "curve",
    element("figcaption", "", element("strong", "", title), legend),
    axis("range", number(y.most, 3), yLabel, number(y.least, 3)),
    element("div", "area", svg),
    axis("across", number(x.least, 3), xLabel, number(x.most, 3)),
  );
}

export function drawCurves(curves) {
  byId("part-curves").replaceChildren(...curves.map(createCurve));
}
