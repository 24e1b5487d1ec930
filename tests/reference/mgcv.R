# Makes mgcv.csv, so that the tests need no R. `make reference` runs it on the
# designs and penalties that cases.py writes to the folder given as its argument.
suppressMessages(library(mgcv))
folder <- commandArgs(TRUE)[1]
tight <- gam.control(epsilon = 1e-12, newton = list(conv.tol = 1e-9), mgcv.tol = 1e-13)
read <- function(...) as.matrix(read.csv(file.path(folder, paste0(..., ".csv"))))
data_set <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")))
out <- NULL
keep <- function(case, ...) {
  values <- list(...)
  for (name in names(values)) {
    text <- paste(sprintf("%.12g", values[[name]]), collapse = " ")
    out <<- rbind(out, data.frame(case, name, values = text))
  }
}

cases <- read.csv(file.path(folder, "cases.csv"))
for (i in seq_len(nrow(cases))) {
  case <- cases$name[i]
  family <- eval(parse(text = cases$family[i]))
  X <- read(case, "-x")
  y <- read(case, "-y")[, 1]
  given <- read(case, "-lam")[, 1]
  diagonals <- read(case, "-penalties")
  S <- lapply(seq_len(nrow(diagonals)), function(k) diag(diagonals[k, ]))
  # The best lam of vertebrae's s(Age) is infinite. Far out on that road, rounding keeps
  # mgcv's inner iterations from meeting a tight tolerance, and it warns.
  control <- if (case == "vertebrae") gam.control(epsilon = 1e-9, newton = list(conv.tol = 1e-7)) else tight
  ours <- function(extra, ...) {
    gam(y ~ X - 1, family = family, paraPen = list(X = c(S, extra)), control = control, ...)
  }
  fit <- ours(list(sp = given))
  keep(case, params = coef(fit), edf = sum(fit$edf), leverage = fit$hat)
  fit <- ours(NULL, method = "REML")
  keep(case, reml_lam = fit$sp, reml_edf = sum(fit$edf), reml_fitted = fitted(fit))
  keep(case, reml_edf2 = sum(fit$edf2), reml_score = fit$gcv.ubre)
  fit <- ours(NULL, method = "GCV.Cp", scale = -1) # GCV, even if the scale is known
  keep(case, gcv_lam = fit$sp, gcv_edf = sum(fit$edf), gcv = fit$gcv.ubre)

  data <- data_set(cases$data[i])
  own <- gam(as.formula(cases$formula[i]), family, data, method = "REML")
  link <- predict(own, se.fit = TRUE)
  keep(case, own_link = link$fit, own_se = link$se.fit)
}

plain <- function(case, formula, family, data) {
  fit <- glm(formula, family, data_set(data), control = list(epsilon = 1e-14))
  fit <- glm(formula, family, data_set(data), start = coef(fit)) # so that its weights are the converged ones
  keep(
    case,
    hat_diag = hatvalues(fit),
    standard_resid = rstandard(fit, type = "pearson"),
    cooks_d = cooks.distance(fit)
  )
}
plain("glm_binomial", Kyphosis == "present" ~ Age + Number + Start, binomial, "kyphosis")
plain("glm_poisson", ozone ~ wind + temperature, poisson, "ozone")
plain("glm_gamma", ozone ~ wind + temperature, Gamma, "ozone")
write.csv(out, "tests/reference/mgcv.csv", row.names = FALSE, quote = FALSE)
