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

Rscript -e 'zone <- "America/New_York"
exit <- as.POSIXct(c("2020-01-01", "2020-07-01", "2021-01-01"), tz = zone)
arm <- factor(c("high", "placebo", "low"), c("placebo", "low", "high"))
saveRDS(data.frame(arm, origin = exit[1], exit), "declared.rds")'

# As the package haven leaves an SPSS file that it reads with user_na = TRUE.
Rscript -e 'spss <- function(x, ...) structure(x, ..., class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
columns <- list(time = spss(c(5, 998, 7, 999), na_range = c(990, 999)),
  died = spss(c(1, 0, 9, 1), labels = c(alive = 0, dead = 1, unknown = 9), na_values = 9))
saveRDS(structure(columns, class = "data.frame", row.names = 1:4), "haven.rds")'
