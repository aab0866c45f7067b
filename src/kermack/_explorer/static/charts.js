// Small SVG charts. Every label goes in as text, never as markup.

export function element(tag, attributes = {}, ...children) {
  const drawn = ["svg", "line", "text", "polyline", "circle"].includes(tag);
  const node = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export function number(value, notation = "standard") {
  if (value === null) return "–";
  if (value && Math.abs(value) < 1e-4) return value.toExponential(1);
  return value.toLocaleString("en", { maximumSignificantDigits: 3, notation });
}

function ticks(top, count) {
  const unit = 10 ** Math.floor(Math.log10(top / count));
  const step = [1, 2, 5, 10].find((k) => k * unit >= top / count) * unit;
  return Array.from({ length: Math.floor(top / step + 1e-9) + 1 }, (_, i) => i * step);
}

// Each curve has a time, a value, and a look: "now", "pinned" or "data".
export function chart(title, curves, end, moment) {
  const top = Math.max(...curves.flatMap((curve) => curve.value)) || 1;
  const x = (time) => 48 + (222 * time) / end;
  const y = (value) => 128 - (120 * value) / top;
  const svg = element("svg", { viewBox: "0 0 300 148", role: "img", "aria-label": `${title} over time` });
  for (const tick of ticks(top, 5)) {
    svg.append(element("line", { x1: 48, x2: 270, y1: y(tick), y2: y(tick), stroke: tick ? "#e4e4e4" : "#888" }));
    svg.append(element("text", { x: 44, y: y(tick) + 4, "text-anchor": "end" }, number(tick, "compact")));
  }
  for (const tick of ticks(end, 3)) svg.append(element("text", { x: x(tick), y: 143, "text-anchor": "middle" }, moment(tick)));
  for (const { time, value, look } of curves) {
    const points = time.map((t, i) => [x(t).toFixed(1), y(value[i]).toFixed(1)]);
    if (look === "data") {
      for (const [cx, cy] of points) svg.append(element("circle", { cx, cy, r: 1.6, fill: "#222" }));
    } else {
      const pinned = look === "pinned";
      const style = { stroke: pinned ? "#D55E00" : "#0072B2", "stroke-dasharray": pinned ? "5 3" : "none" };
      svg.append(element("polyline", { points: points.join(" "), fill: "none", "stroke-width": 1.8, class: look, ...style }));
    }
  }
  return element("figure", {}, element("figcaption", {}, title), svg);
}

export function heatMap(title, labels, rows) {
  const canvas = element("canvas", { width: rows[0].length, height: rows.length, role: "img", "aria-label": title });
  const context = canvas.getContext("2d");
  const top = Math.max(...rows.map((row) => Math.max(...row))) || 1;
  rows.forEach((row, j) => row.forEach((value, i) => {
    context.fillStyle = `rgba(0, 70, 130, ${0.03 + (0.97 * value) / top})`;
    context.fillRect(i, j, 1, 1);
  }));
  const names = element("div", {}, ...rows.map((_, j) => element("div", {}, labels[j])));
  const key = element("small", {}, ` over the run; darkest is ${number(top)}`);
  return element("figure", {}, element("figcaption", {}, title, key), element("div", { class: "heat" }, names, element("div", {}, canvas)));
}
