// Shows the stop that the path slider points at, and lists the selected rows.
// Bokeh supplies the arguments from layout.py, and `cb_obj`, the sender.
const { rows, state, named, lines, contour, level } = parts;
const element = (id) => document.getElementById(id);
const n = rows.data.label.length;
const [stop] = state.data.stop;
const one = (key) => store.data[key][0][stop];
const many = (key) => store.data[key][0].slice(stop * n, (stop + 1) * n);
const greatest = (values) => values.reduce((a, b) => (b > a ? b : a), 0);

function move() {
  const [composite, ratio, resid] = ["composite", "ratio", "resid"].map(many);
  const square = resid.map((r) => r * r);
  const cook = square.map((s, i) => (s * ratio[i]) / one("divisor"));
  rows.data = { ...rows.data, composite, ratio, resid, square, cook };
  const x = [-greatest(composite.map((v) => -v)), greatest(composite)];
  const line = (key) => x.map((v) => v * one(key));
  lines.data = { x, ridge: line("slope_ridge"), vrr: line("slope_vrr") };
  element("status").innerHTML = statuses[stop];
}

function drawContour() {
  const end = 1.2 * (greatest(rows.data.ratio) || 1);
  const x = Array.from({ length: 200 }, (_, i) => end * ((i + 1) / 200) ** 2);
  contour.data = { x, y: x.map((v) => (10 ** level.value * one("divisor")) / v) };
}

function list() {
  const marked = new Set(rows.selected.indices);
  const order = byInfluence(rows.data.label.keys(), rows.data);
  const first = order.filter((i) => marked.has(i));
  const others = order.filter((i) => !marked.has(i)).slice(0, listed);
  element("table").innerHTML = table(rows.data.label, rows.data, figures, [...first, ...others], marked);
  element("caption").textContent = marked.size
    ? `${marked.size.toLocaleString("en")} selected; ${marked.size > listed ? "scroll for" : "then"} the most influential`
    : "Most influential rows";
  element("clear").disabled = !marked.size;
  const leading = order.filter((i) => rows.data.cook[i] >= 0).slice(0, 3);
  named.data = { row: [...new Set([...first.slice(0, 5), ...leading])] };
}

if (cb_obj !== level && cb_obj !== rows.selected) move();
if (cb_obj !== rows.selected) drawContour();
if (cb_obj !== level) list();
if (cb_obj === rows.selected) element("table").scrollTop = 0;
