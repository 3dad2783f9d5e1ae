# The 35 candidates of apcstan.select by mgcv's method ML, on pooled cells.
# Prints the seconds that they took, then each model's ABIC.
suppressMessages(library(mgcv))
people <- read.csv(commandArgs(trailingOnly = TRUE)[1])
cells <- aggregate(cbind(yes = y, no = 1 - y) ~ age + period + x, people, sum)
cells$cohort <- cells$period - cells$age
data <- list(y = cbind(cells$yes, cells$no), x = cells$x)
penalty <- list()
for (term in c("age", "period", "cohort")) {
  node <- as.integer(factor(cells[[term]]))
  coding <- contr.sum(max(node))
  data[[term]] <- coding[node, ]
  data[[paste0(term, "_x")]] <- coding[node, ] * cells$x
  penalty[[term]] <- penalty[[paste0(term, "_x")]] <- list(crossprod(diff(coding)))
}
ways <- 2 * sum(lchoose(cells$yes + cells$no, cells$yes))
states <- rbind(expand.grid(x = 0, a = 0:1, p = 0:1, c = 0:1),
                expand.grid(x = 1, a = 0:2, p = 0:2, c = 0:2))
started <- proc.time()[["elapsed"]]
abic <- apply(states, 1, function(s) {
  terms <- c("age", "period", "cohort")
  smooth <- c(terms[s[-1] > 0], sprintf("%s_x", terms[s[-1] == 2]))
  fit <- gam(reformulate(c("1", if (s[1]) "x", smooth), "y"), binomial, data, method = "ML",
             paraPen = if (length(smooth)) penalty[smooth])
  2 * fit$gcv.ubre[[1]] + ways + 2 * (length(smooth) + 1 + s[[1]])
})
cat(proc.time()[["elapsed"]] - started, abic, "\n")
