# Rscript evidence.R FOLDER: reads paper.cpp, sites.csv and models.txt there, and writes tmb.csv.
suppressMessages(library(TMB))
setwd(commandArgs(trailingOnly = TRUE)[1])
invisible(compile("paper.cpp", flags = "-O2"))
dyn.load(dynlib("paper"))
sites <- read.csv("sites.csv")

evidence <- function(terms) {
  data <- list(
    methylated = sites$methylated, total = sites$total, gap = diff(sites$pos),
    x = as.matrix(sites[terms])
  )
  zeros <- numeric(nrow(sites))
  start <- list(theta = c(2, 0), beta = numeric(length(terms)), walk = zeros, iid = zeros)
  model <- MakeADFun(data, start, random = c("beta", "walk", "iid"), DLL = "paper", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr)
  curvature <- optimHess(best$par, model$fn, model$gr)
  -best$objective + log(2 * pi) - log(det(curvature)) / 2
}

timed <- function(terms) {
  cost <- system.time(value <- tryCatch(evidence(terms), error = function(failure) NA))
  c(log_evidence = value, seconds = cost[["user.self"]] + cost[["sys.self"]])
}

models <- strsplit(readLines("models.txt"), " ")
invisible(timed(models[[1]]))  # R's own first-call costs are not TMB's
write.csv(t(sapply(models, timed)), "tmb.csv", row.names = FALSE)
