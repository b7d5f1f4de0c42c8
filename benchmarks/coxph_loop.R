# Seconds for a loop of agreg.fit, which is coxph.fit with entry times.
# Arguments: a file of doubles with eight columns, the rows of a sample, the number of samples.
library(survival)
arguments <- commandArgs(TRUE)
sizes <- as.integer(arguments[-1])
rows <- matrix(readBin(arguments[1], "double", 8 * prod(sizes)), prod(sizes))
samples <- lapply(split(seq_len(nrow(rows)), rep(seq_len(sizes[2]), each = sizes[1])), function(i) {
  list(x = rows[i, 4:8], y = Surv(rows[i, 1], rows[i, 2], rows[i, 3]))
})
control <- coxph.control()
loop <- function() for (one in samples) {
  agreg.fit(one$x, one$y, NULL, NULL, NULL, control, NULL, "efron", NULL, resid = FALSE)
}
cat(min(replicate(3, system.time(loop())[["elapsed"]])))
