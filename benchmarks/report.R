# Seconds to read a CSV of x, z and d, and to run one coxph and one survfit on it.
library(survival)
seconds <- system.time({
  rows <- read.csv(commandArgs(TRUE)[1])
  rows$age <- rows$x
  coxph(Surv(x, z, d) ~ age, rows, control = coxph.control(timefix = FALSE))
  survfit(Surv(x, z, d) ~ 1, rows, timefix = FALSE)
})
cat(seconds[["elapsed"]])
