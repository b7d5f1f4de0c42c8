# The seconds of a loop over coxph, and its mean coefficient. Arguments: file, rows, data sets.
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
n <- as.numeric(arguments[2])
sets <- as.numeric(arguments[3])
values <- array(readBin(arguments[1], "double", 4 * n * sets), c(n, sets, 4))
fit <- function(x) coef(coxph(Surv(x[, 1], x[, 2], x[, 3]) ~ x[, 4], timefix = FALSE))
seconds <- system.time(found <- sapply(seq_len(sets), function(set) fit(values[, set, ])))
cat(seconds[["elapsed"]], format(mean(found), digits = 15))
