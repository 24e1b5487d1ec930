// The table of rows, for the scripts that list them. panels.py puts this before each.
const escaped = (text) => text.replace(/[&<>"]/g, (c) => `&#${c.charCodeAt(0)};`);

// One format for a whole column, so that its decimal points line up.
function formatted(values) {
  const size = Math.max(0, ...values.filter(Number.isFinite).map(Math.abs)) || 1;
  const digits = Math.max(3 - Math.floor(Math.log10(size)), 0);
  const write = (v) => (size >= 1e7 || digits > 9 ? v.toExponential(2) : v.toFixed(digits));
  return values.map((v) => (Number.isFinite(v) ? write(v) : "undefined"));
}

// `figures` maps columns of the data to their titles. Without any, names stand alone.
function table(names, data, figures, which, marked = new Set()) {
  const columns = Object.keys(figures).map((key) => formatted(which.map((i) => data[key][i])));
  const cells = (tag, texts) => texts.map((text) => `<${tag}>${text}</${tag}>`).join("");
  const body = which.map((i, k) => {
    const texts = [escaped(names[i]), ...columns.map((column) => column[k])];
    return `<tr data-row=${i} class="${marked.has(i) ? "selected" : ""}">${cells("td", texts)}</tr>`;
  });
  const head = columns.length ? cells("th", ["Row", ...Object.values(figures)]) : "";
  return `<table><thead>${head}</thead><tbody>${body.join("")}</tbody></table>`;
}

// Rows by falling Cook's distance. Those of leverage 1 have none, and come first.
function byInfluence(which, { cook }) {
  const size = (i) => (cook?.[i] >= 0 ? cook[i] : Number.MAX_VALUE);
  return Array.from(which).sort((i, j) => size(j) - size(i));
}
