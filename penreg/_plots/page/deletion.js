// The deletion identity. With H = U diag(d) U', deleting the rows S lowers the drawn
// functions by loadings diag(d) U[S]' (I - H[S, S])^-1 e[S].

// With a smaller eigenvalue of I - H[S, S], rounding in H could show in the answer.
const LEAST_EIGENVALUE = 1e-8;

function dot(a, b) {
  let sum = 0;
  for (let k = 0; k < a.length; k++) sum += a[k] * b[k];
  return sum;
}

// The lower triangle of Cholesky's factor of m - shift I; null if that is not definite.
function cholesky(m, shift) {
  const factor = [];
  for (let i = 0; i < m.length; i++) {
    const row = [];
    for (let j = 0; j < i; j++) row.push((m[i][j] - dot(row, factor[j])) / factor[j][j]);
    const pivot = m[i][i] - shift - dot(row, row);
    if (!(pivot > 0)) return null;
    factor.push([...row, Math.sqrt(pivot)]);
  }
  return factor;
}

// How far the fit moves along each axis, given the rows of U and their whitened
// residuals. It is null if the other rows do not determine the fit.
function deletionMove(u, d, shrinkage, e) {
  // For a square U, I - H = U diag(shrinkage) U' keeps its digits near interpolation.
  const square = shrinkage.length > 0;
  const m = u.map((row, i) => {
    const scaled = row.map((v, k) => v * (square ? shrinkage[k] : -d[k]));
    return u.slice(0, i + 1).map((other, j) => (i === j && !square) + dot(scaled, other));
  });
  if (!cholesky(m, LEAST_EIGENVALUE * (square ? Math.max(...shrinkage) : 1))) return null;
  const factor = cholesky(m, 0);
  const solved = [];
  factor.forEach((row, i) => solved.push((e[i] - dot(solved, row)) / row[i]));
  for (let i = u.length - 1; i >= 0; i--) {
    solved[i] /= factor[i][i];
    for (let j = 0; j < i; j++) solved[j] -= factor[i][j] * solved[i];
  }
  return d.map((share, k) => share * u.reduce((sum, row, i) => sum + row[k] * solved[i], 0));
}
