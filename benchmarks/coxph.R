# The fastest of a few plain fits, in seconds. Arguments: a file of doubles, rows, columns, repeats.
library(survival)
arguments <- commandArgs(TRUE)
sizes <- as.integer(arguments[-1])
rows <- as.data.frame(matrix(readBin(arguments[1], "double", sizes[1] * sizes[2]), sizes[1]))
each <- if (sizes[1] < 10000) 100 else 1
fit <- function() for (i in seq_len(each)) coxph(Surv(V1, V2, V3) ~ ., rows)
cat(min(replicate(sizes[3], system.time(fit())[["elapsed"]])) / each)
