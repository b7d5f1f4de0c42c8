# The seconds of concordancefit with its error, and its index. Arguments: file, rows.
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
n <- as.numeric(arguments[2])
values <- matrix(readBin(arguments[1], "double", 4 * n), n)
stays <- Surv(values[, 1], values[, 2], values[, 3])
index <- function() concordancefit(stays, values[, 4], reverse = TRUE, timefix = FALSE)$concordance
seconds <- min(replicate(2, system.time(index())[["elapsed"]]))
cat(seconds, format(index(), digits = 15))
