# Writes r_values.txt, from R's survival on its own data: Rscript r_values.R > r_values.txt
library(survival)
show <- function(name, values) cat(name, format(as.numeric(values), digits = 12), "\n")

fitted <- function(name, fit, profile = NULL, times = NULL, ...) {
  show(paste0(name, ".coef"), coef(fit))
  show(paste0(name, ".stderr"), sqrt(diag(vcov(fit))))
  if (is.null(fit$naive.var)) {
    show(paste0(name, ".loglik"), fit$loglik[2])
    show(paste0(name, ".proportional"), cox.zph(fit)$table[, "chisq"])
  }
  if (!is.null(profile)) {
    curve <- summary(survfit(fit, profile, ...), times = times)
    show(paste0(name, ".survival"), curve$surv)
    show(paste0(name, ".survival_stderr"), curve$std.err)
  }
}

myeloma <- subset(myeloma, entry < futime)
fitted("myeloma", coxph(Surv(entry, futime, death) ~ year, myeloma), data.frame(year = 85), c(365, 2000))
fitted("myeloma_breslow", coxph(Surv(entry, futime, death) ~ year, myeloma, ties = "breslow"),
       data.frame(year = 85), c(365, 2000))
fitted("myeloma_clusters", coxph(Surv(entry, futime, death) ~ year, myeloma, cluster = year))

flchain <- transform(subset(flchain, futime > 0), entry = 365 * age, exit = 365 * age + futime)
fitted("flchain", coxph(Surv(entry, exit, death) ~ sex + kappa + lambda + factor(flc.grp), flchain))
fitted("flchain_strata", coxph(Surv(entry, exit, death) ~ kappa + strata(sex) + offset(lambda / 10), flchain))
fitted("flchain_curve", coxph(Surv(entry, exit, death) ~ kappa + strata(sex), flchain),
       data.frame(kappa = 2, sex = "M"), 365 * c(75, 90), start.time = 365 * 65)
fitted("flchain_weights", coxph(Surv(entry, exit, death) ~ sex + kappa, flchain, weights = 1 + flc.grp / 7))
show("flchain.logrank", survdiff(Surv(futime, death) ~ flc.grp + strata(sex), flchain)$chisq)
show("flchain.expected", survdiff(Surv(futime, death) ~ flc.grp, flchain)$exp)

fitted("heart", coxph(Surv(start, stop, event) ~ age + year + surgery + transplant, heart))
fitted("heart_robust", coxph(Surv(start, stop, event) ~ age + year + surgery + transplant, heart, cluster = id))

mgus2 <- transform(mgus2, entry = 12 * age, cause = factor(ifelse(pstat == 1, 1, 2 * death), 0:2))
mgus2$exit <- mgus2$entry + ifelse(mgus2$pstat == 1, mgus2$ptime, mgus2$futime)
fitted("mgus2", coxph(Surv(futime, death) ~ age + sex + hgb, mgus2), data.frame(age = 70, sex = "F", hgb = 13), c(60, 240))
risks <- survfit(Surv(entry, exit, cause) ~ 1, subset(mgus2, exit >= 780), id = id)
at <- summary(risks, times = 12 * c(70, 80, 90))
show("mgus2.incidence", at$pstate[, 2:3])
show("mgus2.incidence_stderr", at$std.err[, 2:3])
means <- summary(survfit(Surv(entry, entry + futime, death) ~ sex, mgus2, start.time = 780), rmean = 1080)$table
show("mgus2.mean", means[, "rmean"])
show("mgus2.mean_stderr", means[, "se(rmean)"])

# Visits every thirty days, so that switches of treatment tie with events.
visits <- subset(transform(heart, start = ceiling(start / 30), stop = ceiling(stop / 30)), start < stop)
fitted("visits", coxph(Surv(start, stop, event) ~ age + transplant, visits), data.frame(age = 0, transplant = "1"), c(3, 24))
show("heart.logrank", coxph(Surv(start, stop, event) ~ transplant, heart, ties = "exact", iter.max = 0)$score)
fitted("cgd", coxph(Surv(tstart, tstop, status) ~ age + height, cgd, cluster = id))
