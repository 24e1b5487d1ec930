// Moves the panels of the fit to the stop that the slider points at.
const { stop: [stop], x: [position] } = parts.state.data;
const many = (key, n) => store.data[key][0].slice(stop * n, (stop + 1) * n);
if (parts.marker) parts.marker.location = position;
if (parts.curve) {
  const { data } = parts.curve;
  parts.curve.data = { ...data, y: many("curve", data.x.length) };
}
