# Writes the files of this folder, which R alone can: Rscript write.R
n <- 120
i <- seq_len(n)
as_integer64 <- function(low, high) {
  bytes <- writeBin(as.integer(rbind(low, high)), raw(), endian = "little")
  structure(readBin(bytes, "double", length(low), endian = "little"), class = "integer64")
}
trial <- data.frame(
  count = i,
  note = ifelse(i %% 7 == 0, NA, paste0("caf\u00e9 no", i)),
  latin = iconv(paste0("Z\u00fcrich ", letters[i %% 3 + 1]), "UTF-8", "latin1"),
  gap_level = addNA(factor(c("a", "b", NA)[i %% 3 + 1])),
  gap_code = factor(c("a", "b", NA)[i %% 3 + 1]),
  grade = factor(c("low", "high")[i %% 2 + 1], c("low", "high"), ordered = TRUE),
  dotted = factor(ifelse(i %% 10 == 0, ".", i / 4)),
  codes = factor(i %% 3),
  flag = c(TRUE, FALSE, NA)[i %% 3 + 1],
  day = structure(19723L + i, class = c("IDate", "Date")),
  moment = as.POSIXct("2024-01-01", tz = "UTC") + i,
  stay = as.difftime(i, units = "days"),
  as_is = I(i * 2),
  deferred = as.character(i),
  row.names = paste0("r", i)
)
trial$broken_down <- as.POSIXlt(trial$moment)
trial$scaled <- scale(i, center = 1, scale = 2)
trial$both <- cbind(time = i, status = i %% 2)
trial$long <- as_integer64(c(i[-n], 0), c(rep(2^22, n - 1), NA))
trial$answer <- structure(i %% 10, na_range = c(8, 9), na_values = 0, class = c("haven_labelled_spss", "haven_labelled"))
plain <- function(x) x + 1
compiled <- compiler::cmpfun(function(x) sum(x))
of_base <- base::paste
of_package <- function(x) x
environment(of_package) <- as.environment("package:stats")
model <- lm(count ~ flag, trial)
bytes <- as.raw(1:5)
wide <- function(...) list(...)
dots <- (function(...) environment())(1, b = 2)
suppressWarnings(save(plain, compiled, of_base, of_package, model, bytes, wide, dots, trial, file = "workspace.RData", compress = "xz"))
saveRDS(trial, "version2.rds", version = 2)
