// Names a few rows in one panel. A label takes the side of its point where it hides the
// fewest others, and is left out if every side would leave the plot or touch a label.
if (panel.properties.inner_height.is_unset) return; // the panel is not laid out yet
const { inner_width: width, inner_height: height } = panel;
const pixels = (values, { start, end }, size) =>
  Array.from(values, (v) => ((v - start) / (end - start)) * size);
const xs = pixels(rows.data[x], panel.x_range, width);
const ys = pixels(rows.data[y], panel.y_range, height);
const pen = document.createElement("canvas").getContext("2d");
pen.font = "11px sans-serif";

const [tall, gap] = [12, 5];
const sides = [[0, 1], [1, 0], [-1, 0], [0, -1], [1, 1], [-1, 1], [1, -1], [-1, -1]];
const placed = [];
for (const i of named.data.row) {
  if (!(xs[i] >= 0 && xs[i] <= width && ys[i] >= 0 && ys[i] <= height)) continue;
  const name = rows.data.label[i];
  const text = name.length > 24 ? `${name.slice(0, 23)}…` : name;
  const wide = pen.measureText(text).width + 4;
  const apart = (a, b) => Math.abs(a.u - b.u) >= (wide + b.wide) / 2 || Math.abs(a.v - b.v) >= tall;
  const inside = ({ u, v }) => Math.min(u, width - u) >= wide / 2 && Math.min(v, height - v) >= tall / 2;
  const hidden = ({ u, v }) =>
    xs.filter((_, j) => Math.abs(xs[j] - u) < wide / 2 + 2 && Math.abs(ys[j] - v) < tall / 2 + 3).length;
  const [best] = sides
    .map(([a, b]) => ({ u: xs[i] + a * (wide / 2 + gap), v: ys[i] + b * (tall / 2 + gap) }))
    .filter((spot) => inside(spot) && placed.every((other) => apart(spot, other)))
    .sort((a, b) => hidden(a) - hidden(b));
  if (best) placed.push({ ...best, wide, text });
}
labels.data = Object.fromEntries(["u", "v", "text"].map((key) => [key, placed.map((p) => p[key])]));
