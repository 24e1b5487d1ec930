// The contours of `values` on the square grid (x, z), as segments parted by NaN.
// Each cell is cut into two triangles, in which a contour is straight.
function contours({ x, z }, values, levels) {
  const side = Math.round(Math.sqrt(x.length));
  const found = { x: [], y: [] };
  const cross = (corners, level) => {
    const before = found.x.length;
    corners.forEach((a, k) => {
      const b = corners[(k + 1) % 3];
      if (values[a] < level === values[b] < level) return;
      const t = (level - values[a]) / (values[b] - values[a]);
      found.x.push(x[a] + t * (x[b] - x[a]));
      found.y.push(z[a] + t * (z[b] - z[a]));
    });
    if (found.x.length > before) for (const path of [found.x, found.y]) path.push(NaN);
  };
  for (let i = 0; i < x.length - side; i++) {
    if (i % side === side - 1) continue;
    for (const level of levels) {
      cross([i, i + 1, i + side], level);
      cross([i + 1, i + side, i + side + 1], level);
    }
  }
  return found;
}
