// Lists a few of the things under the pointer, and counts the rest.
const under = byInfluence(cb_data.index.indices, source.data);
const tip = document.getElementById("tip");
const rest = under.length - 4;
tip.innerHTML = !under.length ? "" :
  table(source.data[names], source.data, figures, under.slice(0, 4)) +
  (rest > 0 ? `and ${rest.toLocaleString("en")} more` : "");
tip.dispatchEvent(new Event("filled"));
