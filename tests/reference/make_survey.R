# Writes survey.json. The arguments are CSV files of samplics' nhanes2 and AER's FrozenJuice.
library(survey)
library(sandwich)
options(survey.lonely.psu = "adjust")
data(api)
data(nhanes)
nhanes2 <- read.csv(commandArgs(TRUE)[1])

slopes <- function(formula, design, family = gaussian()) {
  fit <- svyglm(formula, design, family = family, control = glm.control(1e-14, 100))
  list(effects = unname(coef(fit)[-1]), covariance = unname(vcov(fit)[-1, -1]))
}
design <- function(...) svydesign(..., nest = TRUE)

second <- design(~psuid, strata = ~stratid, weights = ~finalwgt, data = nhanes2)
traits <- ~ I(race == 2) + I(race == 3) + highbp
lonely <- design(~psuid, strata = ~stratid, weights = ~finalwgt,
                 data = subset(nhanes2, !(stratid == 1 & psuid == 2)))
recent <- design(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, data = nhanes)
people <- HI_CHOL ~ RIAGENDR + I(race == 2) + as.integer(agecat)
schools <- design(~1, strata = ~stype, weights = ~pw, data = apistrat)
districts <- design(~dnum, strata = ~stype, weights = ~pw, data = apistrat)
scores <- api00 ~ ell + meals + mobility
juice <- read.csv(commandArgs(TRUE)[2])

results <- list(
  nhanes2 = slopes(update(traits, zinc ~ .), second),
  nhanes2_logit = slopes(update(traits, diabetes ~ .), second, quasibinomial()),
  nhanes2_poisson = slopes(update(traits, zinc ~ .), second, quasipoisson()),
  nhanes2_subpopulation = slopes(zinc ~ highbp, subset(second, race == 3)),
  nhanes2_lonely = slopes(update(traits, zinc ~ .), lonely),
  nhanes2_rows = slopes(update(traits, zinc ~ .),
                        design(~1, strata = ~stratid, weights = ~finalwgt, data = nhanes2)),
  nhanes = slopes(people, recent),
  nhanes_logit = slopes(people, recent, quasibinomial()),
  apistrat = slopes(scores, schools),
  apistrat_districts = slopes(scores, districts),
  apistrat_logit = slopes(I(sch.wide == "Yes") ~ ell + meals + mobility, schools, quasibinomial()),
  juice = list(covariance = unname(NeweyWest(
    lm(price ~ ppi + fdd, juice), lag = 7, prewhite = FALSE, adjust = TRUE
  )[-1, -1]))
)
writeLines(jsonlite::toJSON(results, digits = 12, pretty = TRUE), "survey.json")
