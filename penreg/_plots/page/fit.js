// Draws the fit at the current stop, and over it the fit without the selected rows.
// Bokeh supplies the arguments of fit.py. deletion.js and contours.js come before this.
const { rows, marker, traces } = parts;
const [stop] = parts.state.data.stop;
const selected = Array.from(rows.selected.indices);
const whole = (key) => store.data[key][0];
const rowOf = (key, i, count) => {
  const width = whole(key).length / count;
  return whole(key).slice(i * width, (i + 1) * width);
};
const at = (key, i) => rowOf(key, i, stops.length);
const n = rows.data.label.length;
const drawn = at("values", 0).length;
const deletes = !refusal && selected.length > 0 && selected.length <= most;

// The drawn functions from `start` to `end` at stop i, without the selected rows.
const moves = new Map();
function without(i, start, end) {
  if (deletes && !moves.has(i)) {
    const u = selected.map((row) => rowOf("u", row, n));
    const e = selected.map((row) => at("resid", i)[row] * whole("root")[row]);
    moves.set(i, deletionMove(u, at("factors", i), at("shrinkage", i), e));
  }
  const move = moves.get(i);
  return at("values", i)
    .slice(start, end)
    .map((v, k) => (move ? v - dot(rowOf("loadings", start + k, drawn), move) : NaN));
}

function drawSurface(view, y, moved) {
  const [low, high] = [Math.min(...y), Math.max(...y)];
  view.shades.setv({ low, high });
  const levels = [1, 2, 3, 4, 5, 6].map((k) => low + ((high - low) * k) / 7);
  view.contours.data = contours(view.source.data, y, levels);
  view.moved.data = contours(view.source.data, moved, levels);
}

function partialResiduals(j, y) {
  const [resid, gain] = [at("resid", stop), whole(`gain${j}`)];
  return whole(`place${j}`).map((place, i) => {
    const [left, right] = [y[Math.floor(place)], y[Math.ceil(place)]];
    return left + (place % 1) * (right - left) + gain[i] * resid[i];
  });
}

const partial = {};
views.forEach((view, j) => {
  const { start, source } = view;
  const end = start + source.data.x.length;
  const [y, reach] = ["values", "reach"].map((key) => at(key, stop).slice(start, end));
  const band = (most) => [-1, 1].map((sign) => y.map((v, k) => v + sign * Math.min(reach[k], most)));
  const [lower, upper] = band(Infinity);
  // The axis makes room for the band, up to ten times its median width.
  const [bottom, top] = band(10 * Float64Array.from(reach).sort()[reach.length >> 1]);
  source.data = { ...source.data, y, lower, upper, bottom, top, without: without(stop, start, end) };
  view.title.text = view.titles[stop];
  if (view.shades) drawSurface(view, y, source.data.without);
  if (store.stop !== stop && store.data[`place${j}`]) partial[`y${j}`] = partialResiduals(j, y);
});
store.stop = stop;
if (Object.keys(partial).length) rows.data = { ...rows.data, ...partial };

if (marker) marker.location = stops[stop];
if (traces && store.selection !== selected.join()) {
  store.selection = selected.join();
  const { xs, colour } = traces.data;
  const byStop = deletes ? stops.map((_, i) => without(i, drawn - xs.length, drawn)) : [];
  const ys = xs.map((_, k) => Float64Array.from(byStop, (values) => values[k]));
  parts["traces without"].data = deletes ? { xs, ys, colour } : { xs: [], ys: [], colour: [] };
  store.gaps = [...moves.values()].filter((move) => !move).length;
}

function verdict() {
  const count = selected.length;
  const these = count === 1 ? "the selected row" : `the ${count.toLocaleString("en")} selected rows`;
  const instead = "Use <code>results.delete(rows)</code>.";
  if (refusal) return `The fit without selected rows is not drawn, since ${refusal}. ${instead}`;
  if (!count) return `Select up to ${most} rows to see the fit without them.`;
  if (!deletes) return `<b>The fit without ${these} is not drawn:</b> the most is ${most}. ${instead}`;
  without(stop, 0, 0);
  if (Number.isNaN(at("factors", stop)[0]))
    return `<b>At this lam the page cannot compute the fit without ${these}.</b> ${instead}`;
  if (!moves.get(stop))
    return `<b>At this lam the fit without ${these} is undetermined</b>, or too nearly so to draw.`;
  const marks = [views.length && "orange", traces && "dashed in the trace"].filter(Boolean).join(", and ");
  const gaps = store.gaps ? " The dashed traces stop where it is undetermined." : "";
  return `<b>The fit without ${these} is ${marks}</b>, with lam held.${gaps}`;
}
note.text = `${verdict()} ${notes}`;
