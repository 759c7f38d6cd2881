library(testthat)
library(automala)

test_check("automala")
