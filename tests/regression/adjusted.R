# The values of test_formulas.py and test_adjusted_curves.py. Run: Rscript adjusted.R > adjusted.txt
library(survival)
library(splines)
show <- function(name, values) cat(name, format(values, digits = 12), "\n")
m <- na.omit(transform(mgus2, time = ifelse(pstat == 1, ptime, futime), cause = ifelse(pstat == 1, 1, 2 * death)))
m <- transform(m, entry = age * 12, exit = age * 12 + time, band = cut(dxyr, c(0, 1980, 1987, 3000), c("a", "b", "c")))
man <- data.frame(sex = "M", hgb = 11.5, mspike = 1.1, creat = 1.2, band = "b", age = 80)
formulas <- c(
  "sex * bs(hgb, df=4)", "ns(hgb, df=3) + log(creat) + I(mspike ** 2)", "band * sex + sex:hgb",
  "poly(hgb, 2) + band:mspike", "(sex + hgb + mspike) ** 2"
)
for (k in seq_along(formulas)) {
  fit <- coxph(as.formula(paste("Surv(entry, exit, cause > 0) ~", formulas[k])), m)
  # survfit refuses an interaction without its main effect, so it is given the columns themselves.
  x <- model.matrix(fit)
  row <- list(x = model.matrix(fit, transform(man, entry = 0, exit = 1, cause = 0)))
  curve <- summary(survfit(coxph(fit$y ~ x), row, start.time = 800), times = 960)
  show(paste0("formula", k), c(fit$loglik[2], fit$wald.test, curve$surv, curve$std.err))
}
fit <- coxph(Surv(entry, exit, cause > 0) ~ sex * bs(hgb, df = 4), m, eps = 1e-13, toler.chol = 1e-14)
show("coefficients", c(coef(fit), sqrt(diag(vcov(fit)))))
show("joint", coef(fit)[6:9] %*% solve(vcov(fit)[6:9, 6:9], coef(fit)[6:9]))
show("proportional", cox.zph(fit)$table[, 1])
show("concordance", fit$concordance[["concordance"]])
fit <- coxph(Surv(entry, exit, factor(cause)) ~ sex + hgb, m, id = id, ties = "breslow")
show("risks", summary(survfit(fit, man, stype = 1, start.time = 800), times = c(900, 1050))$pstate[, , 2:3])
