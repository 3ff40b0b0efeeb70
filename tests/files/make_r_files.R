# Makes the files in tests/files/r, so that the tests do not need R. Needs the package bit64.
#
#     Rscript tests/files/make_r_files.R

setwd("tests/files/r")
d <- data.frame(y = c(1.5, NA, 3, 4), x = c(2, 4, 6, 8))

columns <- d
columns$series <- ts(d$x, start = 1950, frequency = 4)
columns$scaled <- scale(d$x, scale = FALSE)
columns$named <- c(a = 2, b = 4, c = 6, d = 8)
columns$as_is <- I(d$x)
columns$tabulated <- tapply(d$x, 1:4, sum)
columns$long <- bit64::as.integer64(c("-5", NA, "9007199254740993", "9007199254740992"))
columns$falling <- 4:1
columns$flag <- c(TRUE, NA, FALSE, TRUE)
columns$spelt <- as.character(c(7L, NA, 8L, 9L))
columns$continent <- c("NA", NA, "EU", "null")
columns$group <- addNA(factor(c("NA", NA, "EU", "NA"), levels = c("NA", "EU")))
columns$grade <- ordered(c("low", "high", NA, "low"), c("low", "high"))
columns$town <- iconv(c("Orl\u00e9ans", "Lyon", "Metz", "Lyon"), "UTF-8", "latin1")
columns$day <- as.Date("1970-01-03") + 0:3
columns$moment <- as.POSIXct("1970-01-01 00:01:00", tz = "UTC") + 0:3
columns$wait <- as.difftime(d$x, units = "days")
columns$answer <- structure(
  c(1, 9, -2, 2), labels = c(yes = 1), na_values = 9, na_range = c(-3, -1),
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
columns$z <- cbind(a = 1:4, b = 5:8)
columns$inner <- data.frame(u = d$x)
class(columns) <- c("tbl_df", "tbl", "data.frame")
saveRDS(columns, "columns.rds")

lists <- d
lists$bag <- list(1, 1:2, "a", NULL)
saveRDS(lists, "list_column.rds")

f <- function(a) a
compiled <- compiler::cmpfun(function(a) a + 1)
fit <- lm(y ~ x, d)
place <- new.env()
closure <- (function(a) function() a)(1)
bytes <- as.raw(1:3)
borrowed <- identity
save(f, compiled, fit, place, closure, bytes, borrowed, d,
     file = "workspace.RData", compress = "bzip2")

study <- list(shares = cbind(a = 1:2, b = 3:4), waves = list(first = d))
save(study, file = "nested.rda", compress = "xz")
saveRDS(list(d, d), "twins.rds")
saveRDS(ts(d, start = 1950), "series.rds")
saveRDS(d, "ascii.rds", ascii = TRUE)
with(d, save(y, x, file = "vectors.RData", version = 2))
