# Makes statistics.csv: mgcv's scores and tests for the models that cases.py lists in
# the folder given as the argument. Their bases span the same functions as penreg's,
# under the same penalties, so the two packages fit the same model.
suppressMessages(library(mgcv))
folder <- commandArgs(TRUE)[1]
tight <- gam.control(epsilon = 1e-12, newton = list(conv.tol = 1e-9))
cases <- read.csv(file.path(folder, "alike.csv"))
data <- read.csv(file.path(folder, "simulated.csv"), stringsAsFactors = TRUE)
out <- NULL
for (i in seq_len(nrow(cases))) {
  formula <- as.formula(cases$formula[i])
  fit <- gam(formula, cases$family[i], data, method = "REML", control = tight)
  tests <- summary(fit)$s.table
  shares <- concurvity(fit)[, -1, drop = FALSE]
  first <- predict(fit, data[1:5, ], type = "terms", terms = rownames(tests)[1], se.fit = TRUE)
  smooths <- seq_along(fit$sp) # the Hessian may end with a row for the scale
  values <- list(
    edf = sum(fit$edf),
    edf1 = sum(fit$edf1),
    edf2 = sum(fit$edf2),
    aic = AIC(fit) - 2 * fit$scale.estimated, # penreg does not count the scale
    log_lam_cov = solve(fit$outer.info$hess)[smooths, smooths],
    term_edf = tests[, "edf"],
    reference_df = tests[, "Ref.df"],
    statistic = tests[, 3],
    p_value = tests[, "p-value"],
    worst = shares["worst", ],
    observed = shares["observed", ],
    effect = first$fit,
    effect_se = first$se.fit,
    deviance_explained = summary(fit)$dev.expl
  )
  text <- sapply(values, function(v) paste(sprintf("%.10g", v), collapse = " "))
  out <- rbind(out, data.frame(case = cases$name[i], name = names(text), values = text))
}
write.csv(out, "tests/reference/statistics.csv", row.names = FALSE, quote = FALSE)
