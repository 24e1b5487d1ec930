// Connects the parts of the page that are plain HTML. It runs once, as the page opens.
const element = (id) => document.getElementById(id);
element("choose").onclick = () => (path.value = chosen);
element("clear").onclick = () => (rows.selected.indices = []);

// The table has no selection of its own, so redrawing it cannot change that of the rows.
element("table").onclick = (event) => {
  const line = event.target.closest("[data-row]");
  if (!line) return;
  const row = Number(line.dataset.row);
  const kept = new Set(event.shiftKey || event.ctrlKey || event.metaKey ? rows.selected.indices : []);
  if (!kept.delete(row)) kept.add(row);
  rows.selected.indices = [...kept];
};

// The tooltip follows the pointer, and stays inside the window.
const tip = element("tip");
let pointer;
const follow = (event) => (pointer = event);
document.addEventListener("pointermove", follow, true);
document.addEventListener("scroll", () => tip.replaceChildren());
tip.addEventListener("filled", () => {
  if (!pointer) return;
  const { clientX: x, clientY: y } = pointer;
  const { clientWidth, clientHeight } = document.documentElement;
  const below = y + 14 + tip.offsetHeight < clientHeight;
  tip.style.left = `${Math.max(0, Math.min(x + 14, clientWidth - tip.offsetWidth - 4))}px`;
  tip.style.top = `${below ? y + 14 : y - 14 - tip.offsetHeight}px`;
});

// In a notebook, the frame takes the height of the page.
if (window.frameElement) {
  const fit = () => (frameElement.style.height = `${document.body.offsetHeight + 2}px`);
  new ResizeObserver(() => requestAnimationFrame(fit)).observe(document.body);
}
