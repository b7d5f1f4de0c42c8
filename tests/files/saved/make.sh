#!/usr/bin/env bash
# Saves cohort.csv, which is made up, as other programs do. Needs R with haven, and LibreOffice.
set -euo pipefail
cd "$(dirname "$0")"
Rscript - <<'R'
cohort <- read.csv("cohort.csv", encoding = "UTF-8", na.strings = "")
cohort[1:3] <- lapply(cohort[1:3], as.Date)
cohort$site <- factor(cohort$site)
other <- data.frame(a = 1:2)
saveRDS(tibble::as_tibble(cohort), "cohort.rds", compress = "xz")
save(other, cohort, file = "cohort.RData", compress = "bzip2")
foreign::write.dta(cohort, "cohort-110.dta", version = 7)
haven::write_sav(cohort, "cohort.sav")
haven::write_sas(transform(cohort, site = as.character(site)), "cohort.sas7bdat")
R
gzip -9nf cohort.sas7bdat
for kind in xls xlsx ods; do
  soffice --headless --infilter="CSV:44,34,76" --convert-to "$kind" cohort.csv
done
