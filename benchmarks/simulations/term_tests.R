# mgcv's side of term_tests.py: samples come in as CSV, and decisions go out as 0 or 1.
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
all <- read.csv(file("stdin"), stringsAsFactors = TRUE)
all$r <- factor(all$r)
for (d in split(all, all$id)) {
  fit <- function(formula) gam(formula, args[2], d, method = "REML")
  if (args[1] == "aic") {
    found <- AIC(fit(y ~ s(x) + s(r, bs = "re"))) < AIC(fit(y ~ s(x))) - 1e-3
  } else {
    tests <- summary(fit(y ~ s(x) + s(u) + s(v) + g + s(r, bs = "re")))
    p <- tests$s.table[, 4]
    found <- c(p["s(u)"], tests$pTerms.table["g", 3], p["s(r)"], p["s(v)"]) < 0.05
  }
  cat(as.integer(found), "\n")
}
