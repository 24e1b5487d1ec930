# Fits each model of cases.csv, in the folder given as the argument, as it is typed.
suppressMessages({library(mgcv); library(splines)})
folder <- commandArgs(TRUE)[1]
cases <- read.csv(file.path(folder, "cases.csv"))
out <- NULL
for (i in seq_len(nrow(cases))) {
  data <- read.csv(file.path(folder, paste0(i, ".csv")), stringsAsFactors = TRUE)
  fit <- eval(parse(text = sprintf("gam(%s, data = data, method = 'REML')", cases$call[i])))
  X <- model.matrix(fit)
  variance <- rowSums((X %*% fit$Vp) * X)
  eta <- fit$linear.predictors
  weights <- fit$prior.weights * fit$family$mu.eta(eta)^2 / fit$family$variance(fitted(fit))
  h <- variance * weights / fit$sig2
  cook <- residuals(fit, "pearson")^2 * h / (1 - h)^2
  found <- list(link = eta, se = sqrt(variance), edf = sum(fit$edf), top = order(-cook)[1:5] - 1)
  text <- sapply(found, function(v) paste(sprintf("%.6g", v), collapse = " "))
  out <- rbind(out, data.frame(case = cases$name[i], t(text)))
}
write.csv(out, file.path(folder, "terms.csv"), row.names = FALSE)
