# Makes tweedie.csv. tweedie.py runs it, with a folder of designs and their names.
suppressMessages(library(mgcv))
folder <- commandArgs(TRUE)[1]
read <- function(...) as.matrix(read.csv(file.path(folder, paste0(..., ".csv"))))
out <- NULL
keep <- function(case, ...) {
  text <- sapply(list(...), function(v) paste(sprintf("%.12g", v), collapse = " "))
  out <<- rbind(out, data.frame(case, name = names(text), values = text))
}

# tw() counts a row w times. With weights as precisions only the saturated likelihood
# differs, so it is replaced here, with its derivatives in the power and the log scale.
with_precisions <- function(family = tw()) {
  family$ls <- function(y, w, theta, scale) {
    each <- ldTweedie(y, y, rho = log(scale / w), theta = theta + 0 * w, a = 1.01, b = 1.99)
    total <- colSums(each)
    second <- matrix(total[c(5, 6, 6, 3)], 2)
    list(ls = total[1], lsth1 = total[c(4, 2)], LSTH1 = each[, c(4, 2)], lsth2 = second)
  }
  family
}

for (case in commandArgs(TRUE)[-1]) {
  X <- read(case, "-x")
  y <- read(case, "-y")[, 1]
  w <- read(case, "-w")[, 1]
  diagonals <- read(case, "-penalties")
  S <- lapply(seq_len(nrow(diagonals)), function(k) diag(diagonals[k, ]))
  family <- if (all(w == 1)) tw() else with_precisions()
  fit <- gam(y ~ X - 1, family, weights = w, paraPen = list(X = S), method = "REML")
  link <- predict(fit, se.fit = TRUE)
  keep(case, link = link$fit, se = link$se.fit, power = fit$family$getTheta(TRUE))
}

grid <- expand.grid(
  y = c(0, 1e-6, 0.3, 4, 500), power = c(1.02, 1.3, 1.5, 1.8, 1.98), scale = c(0.01, 1, 30)
)
density <- function(y, power, scale) ldTweedie(y, 0.1 + 1.1 * y, power, scale)[1]
do.call(keep, c("density", grid, list(log = do.call(mapply, c(density, grid)))))
write.csv(out, "tests/reference/tweedie.csv", row.names = FALSE, quote = FALSE)
