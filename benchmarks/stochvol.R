# Rscript stochvol.R FOLDER NOISE DRAWS reads FOLDER/returns, and writes the parameters' draws and its peak memory there.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
has_tails <- arguments[2] == "t"
returns <- scan(file.path(folder, "returns"), quiet = TRUE)

library(stochvol)
# shiftzoo's default priors. A half-normal sigma has a chi-squared square.
priors <- specify_priors(
  mu = sv_normal(log(mean(returns^2)), 10),
  phi = sv_beta(5, 1.5),
  sigma2 = sv_gamma(0.5, 0.5),
  nu = if (has_tails) sv_exponential(0.1) else sv_infinity()
)
set.seed(1)
fit <- svsample(returns, draws = as.integer(arguments[3]), priorspec = priors, keeptime = "last", quiet = TRUE)

names <- c("mu", "phi", "sigma", if (has_tails) "nu")
write.csv(fit$para[[1]][, names], file.path(folder, "draws"), row.names = FALSE)
writeLines(readLines("/proc/self/status"), file.path(folder, "status"))
