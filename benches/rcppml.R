# Fits RcppML to the matrix that peers.py left in a folder, writes its factors there and prints its time.
arguments <- commandArgs(trailingOnly = TRUE)
numbers <- as.integer(arguments[-1])
place <- function(name) file.path(arguments[1], name)
read <- function(name, kind, size) readBin(place(name), kind, file.size(place(name)) / size, size)
suppressPackageStartupMessages(library(Matrix))

values <- read("data", "double", 8)
v <- if (file.exists(place("indptr"))) {
  new("dgCMatrix", x = values, i = read("indices", "integer", 4), p = read("indptr", "integer", 4), Dim = numbers[1:2])
} else {
  matrix(values, numbers[1])
}
seconds <- system.time(model <- RcppML::nmf(v, numbers[3], seed = 1, verbose = FALSE))[["elapsed"]]
writeBin(as.vector(t(model$w) * model$d), place("w"))
writeBin(as.vector(model$h), place("h"))
cat(seconds)
