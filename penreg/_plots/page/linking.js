// Shows the stop that the path slider points at, and keeps the selections in step.
// Bokeh supplies `parts`, `store` and `listed` from layout.py, and `cb_obj`, the sender.
const { rows, top, named, lines, contour, path, level, status, across, up } = parts;

function markTable() {
  const chosen = new Set(rows.selected.indices);
  const marked = [...top.data.row.keys()].filter((i) => chosen.has(top.data.row[i]));
  store.marking = true; // so that this is not taken for a click in the table
  top.selected.indices = marked;
  store.marking = false;
}

if (cb_obj === top.selected) {
  if (!store.marking) rows.selected.indices = top.selected.indices.map((i) => top.data.row[i]);
  return;
}
if (cb_obj === rows.selected) return markTable();

const [stop] = parts.state.data.stop;
const one = (key) => store.data[key][0][stop];
const many = (key, n) => store.data[key][0].slice(stop * n, (stop + 1) * n);
const greatest = (values) => values.reduce((a, b) => (b > a ? b : a), -Infinity);

if (cb_obj !== level) {
  const n = rows.data.label.length;
  const [composite, ratio, resid] = ["composite", "ratio", "resid"].map((key) => many(key, n));
  const square = resid.map((r) => r * r);
  const cook = square.map((s, i) => (s * ratio[i]) / one("divisor"));
  rows.data = { ...rows.data, composite, ratio, resid, square, cook };

  const order = [...cook.keys()].filter((i) => cook[i] >= 0).sort((i, j) => cook[j] - cook[i]);
  const pick = (source, count) => {
    const which = order.slice(0, count);
    const column = (key) => (key === "row" ? which : which.map((i) => rows.data[key][i]));
    source.data = Object.fromEntries(Object.keys(source.data).map((key) => [key, column(key)]));
  };
  store.marking = true;
  pick(top, listed);
  parts.table.view.change.emit(); // the table itself notices only a change of length
  pick(named, 3);
  markTable();

  const x = [-greatest(composite.map((v) => -v)), greatest(composite)];
  const line = (key) => x.map((v) => v * one(key));
  lines.data = { x, ridge: line("slope_ridge"), vrr: line("slope_vrr") };
  for (const [range, values] of [[across, ratio], [up, square]]) {
    const end = 1.15 * (greatest(values) > 0 ? greatest(values) : 1);
    const start = -0.03 * end;
    range.setv({ start, end, reset_start: start, reset_end: end });
  }

  const lam = one("lam") < 1e-250 ? 0 : one("lam");
  const figures = [
    ...(Number.isNaN(lam) ? [] : [["lam", +lam.toPrecision(4)]]),
    ["edf", one("edf").toFixed(2)],
    ["slope of the fit", one("slope_ridge").toFixed(4)],
    ["slope of the re-regression", one("slope_vrr").toFixed(4)],
  ];
  status.text = figures.map(([name, value]) => `${name} <b>${value}</b>`).join(" &emsp; ");
}

const end = across.reset_end;
const x = Array.from({ length: 200 }, (_, i) => end * ((i + 1) / 200) ** 2);
contour.data = { x, y: x.map((v) => (10 ** level.value * one("divisor")) / v) };
