# The peers in R, run and measured as in jobs.py: Rscript jobs.R JOB FILE ROWS [K FAMILY]
arguments <- commandArgs(TRUE)

additive <- function(fitter, ...) {
  function(y, x) {
    data <- data.frame(y, a = x[, 1], b = x[, 2], c = x[, 3], d = x[, 4])
    # Cubic regression splines are mgcv's quickest basis, and the nearest to ours.
    terms <- sprintf("s(%s, k = %s, bs = 'cr')", letters[1:4], arguments[4])
    fitted(fitter(reformulate(terms, "y"), arguments[5], data, ...))
  }
}

mixed <- function(formula) {
  function(y, x) {
    data <- data.frame(y, x = x[, 1], d = factor(x[, 2]), s = factor(x[, 3]))
    hatvalues(lme4::lmer(formula, data))
    NA
  }
}

jobs <- list(
  one_factor = mixed(y ~ x + (1 | d)),
  crossed = mixed(y ~ x + (1 | d) + (1 | s)),
  lm = function(y, x) {
    influence.measures(lm(y ~ x - 1))
    NA
  },
  smooth_spline = function(y, x) {
    fit <- smooth.spline(x[, 1], y, all.knots = TRUE, tol = 1e-14)
    function() predict(fit, x[, 1])$y # scored after the clock stops
  },
  gam = additive(mgcv::gam, method = "REML"),
  bam = additive(mgcv::bam),
  discrete = additive(mgcv::bam, discrete = TRUE)
)

megabytes <- function(field) {
  if (!file.exists("/proc/self/status")) return(NaN)
  line <- grep(field, readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("\\D", "", line)) * 1024 / 1e6
}

job <- jobs[[arguments[1]]]
values <- readBin(arguments[2], "double", file.size(arguments[2]) / 8)
rows <- matrix(values, as.integer(arguments[3]), byrow = TRUE)
y <- rows[, 1]
truth <- rows[, 2]
x <- rows[, -(1:2), drop = FALSE]
rm(values, rows)

invisible(job(y[1:1000], x[1:1000, , drop = FALSE]))
invisible(gc())
if (file.exists("/proc/self/clear_refs")) try(cat("5", file = "/proc/self/clear_refs"))
before <- megabytes("VmRSS")
times <- system.time(fitted <- job(y, x))[["elapsed"]]
peak <- megabytes("VmHWM")
if (is.function(fitted)) fitted <- fitted()
while ((length(times) < 3 && sum(times) < 20) || (length(times) < 15 && sum(times) < 4)) {
  times <- c(times, system.time(job(y, x))[["elapsed"]])
}
figures <- c(peak - before, peak, sqrt(mean((fitted - truth)^2)), times)
cat("[", paste(ifelse(is.na(figures), "NaN", figures), collapse = ", "), "]\n")
