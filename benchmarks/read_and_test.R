# Seconds to read a CSV of x, z and d, and to run concordance on it.
library(survival)
seconds <- system.time({
  rows <- read.csv(commandArgs(TRUE)[1])
  concordance(Surv(x, z, d) ~ x, rows, timefix = FALSE)
})
cat(seconds[["elapsed"]])
