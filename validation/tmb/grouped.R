# Rscript grouped.R FOLDER REPEATS NAME...: fits each NAME.csv there, and writes tmb.csv.
# A table has y, perhaps trials, covariates x1, x2, ... and groupings g1, g2, ... counted from 0.
suppressMessages(library(TMB))
given <- commandArgs(trailingOnly = TRUE)
setwd(given[1])
if (!file.exists(dynlib("grouped"))) invisible(compile("grouped.cpp", flags = "-O2"))
dyn.load(dynlib("grouped"))

evidence <- function(data) {
  start <- list(theta = numeric(ncol(data$node)), beta = numeric(ncol(data$x)), u = 0 * data$owner)
  model <- MakeADFun(data, start, random = c("beta", "u"), DLL = "grouped", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr)
  curvature <- optimHess(best$par, model$fn, model$gr)
  -best$objective + (length(best$par) * log(2 * pi) - log(det(curvature))) / 2
}

timed <- function(name) {
  rows <- read.csv(paste0(name, ".csv"))
  groups <- as.matrix(rows[grep("^g", names(rows))])
  counts <- apply(groups, 2, max) + 1
  data <- list(
    y = rows$y, trials = as.numeric(rows$trials),
    x = cbind(1, as.matrix(rows[grep("^x", names(rows))])),
    node = sweep(groups, 2, cumsum(counts) - counts, "+"), owner = rep(seq_along(counts) - 1, counts)
  )
  repeats <- if (nrow(rows) > 10000) 1 else as.integer(given[2])
  if (repeats > 1) evidence(data)  # R's own first-call costs are not TMB's
  cost <- system.time(for (i in seq_len(repeats)) value <- evidence(data))
  c(log_evidence = value, seconds = (cost[["user.self"]] + cost[["sys.self"]]) / repeats)
}

write.csv(t(sapply(given[-(1:2)], timed)), "tmb.csv")
