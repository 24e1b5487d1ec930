# Makes effects.csv: effects and their errors, from mgcv's lpmatrix on its own bases.
suppressMessages(library(mgcv))
ozone <- read.csv("datasets/ozone.csv")
ozone$hot <- factor(ozone$temperature > 80)
rows <- function(fit, data, ...) predict(fit, transform(data, ...), type = "lpmatrix")
result <- function(name, fit, estimate, gradient) {
  std_err <- sqrt(rowSums((gradient %*% vcov(fit)) * gradient))
  data.frame(name, estimate = signif(as.vector(estimate), 10), std_err = signif(std_err, 10))
}
average <- function(name, fit, first, second, step = 1) {
  a <- drop(first %*% coef(fit))
  b <- drop(second %*% coef(fit))
  gradient <- colMeans(dlogis(b) * second - dlogis(a) * first) / step
  result(name, fit, mean(plogis(b) - plogis(a)) / step, t(gradient))
}

curves <- gam(log(ozone) ~ hot + s(wind, by = hot, bs = "cr", k = 6), data = ozone, method = "REML")
grid <- data.frame(wind = seq(6, 14, 2))
gap <- rows(curves, grid, hot = "TRUE") - rows(curves, grid, hot = "FALSE")
risk <- gam(ozone > 30 ~ hot + s(radiation, bs = "cr", k = 6), binomial, ozone, method = "REML")
out <- rbind(
  result("curves", curves, gap %*% coef(curves), gap),
  average("risk", risk, rows(risk, ozone, hot = "FALSE"), rows(risk, ozone, hot = "TRUE")),
  average(
    "slope", risk, rows(risk, ozone, radiation = radiation - 5e-4),
    rows(risk, ozone, radiation = radiation + 5e-4), 1e-3
  )
)
write.csv(out, "tests/reference/effects.csv", row.names = FALSE, quote = FALSE)
