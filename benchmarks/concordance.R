# Time survival::concordance on (start, stop] data. Arguments: file, rows, data sets, repeats.
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
n <- as.numeric(arguments[2])
sets <- as.numeric(arguments[3])
values <- array(readBin(arguments[1], "double", 3 * n * sets), c(n, sets, 3))

fastest <- function(call) {
  min(replicate(as.numeric(arguments[4]), system.time(for (set in seq_len(sets)) {
    call(values[, set, 1], values[, set, 2], values[, set, 3])
  })[["elapsed"]]))
}

# timefix would merge close times into ties, which is slower and changes the data.
cat(
  fastest(function(x, z, d) concordance(Surv(x, z, d) ~ x, timefix = FALSE)),
  fastest(function(x, z, d) concordancefit(Surv(x, z, d), x, timefix = FALSE))
)
