# Makes conversions.csv: fits in R, for the table of lams in docs/coming_from.rst.
suppressMessages({
  library(MASS)
  library(glmnet)
  library(mgcv)
})
ozone <- read.csv("datasets/ozone.csv")
mcycle <- read.csv("datasets/mcycle.csv")
x <- as.matrix(ozone[, -1])
net <- function(y, ...) as.vector(coef(glmnet(x, y, alpha = 0, thresh = 1e-22, ...)))
knots <- list(times = unique(mcycle$times))
smooth <- gam(accel ~ s(times, bs = "cr", k = 94), data = mcycle, knots = knots, sp = 900)
spline <- smooth.spline(mcycle$times, mcycle$accel, all.knots = TRUE, lambda = 1e-4)
values <- list(
  lm.ridge = coef(lm.ridge(ozone ~ ., ozone, lambda = 20)),
  glmnet = net(ozone$ozone, lambda = 5),
  glmnet_binomial = net(ozone$ozone > 40, family = "binomial", lambda = 0.05),
  smooth.spline = predict(spline, c(10, 20, 30))$y,
  gam = predict(smooth, list(times = c(10, 20, 30))),
  S.scale = smooth$smooth[[1]]$S.scale
)
text <- sapply(values, function(v) paste(sprintf("%.12g", v), collapse = " "))
out <- data.frame(name = names(text), values = text)
write.csv(out, "tests/reference/conversions.csv", row.names = FALSE, quote = FALSE)
