# Makes the files of this folder, whose numbers are made up. Run it here: Rscript make.R
# It needs the packages haven and data.table, and LibreOffice for the workbooks.
ages <- c("40-44", "45-49", "50-54")
years <- 2001:2004
deaths <- matrix(11:22, 3, dimnames = list(age = ages, year = years))
population <- deaths * 0 + 1000.5 + 0:11
long <- expand.grid(age = ages, year = years)
long$deaths <- c(deaths)
long$population <- c(population)

saveRDS(long, "long.rds")
saveRDS(data.table::as.data.table(long), "long_xz.rds", compress = "xz", version = 2)
saveRDS(long, "long_text.rds", ascii = TRUE, compress = FALSE)
note <- data.frame(source = "made up")
double <- compiler::cmpfun(function(x) 2 * x)
save(note, double, long, file = "long.rda", compress = "bzip2")
save(deaths, population, file = "matrices.rda")
saveRDS(list(men = list(deaths = t(deaths), population = population)), "list.rds")
saveRDS(data.frame(deaths), "wide.rds")
sexes <- c(deaths, 2 * deaths)
saveRDS(array(sexes, c(3, 4, 2), list(ages, years, sex = c("Male", "Female"))), "array.rds")
saveRDS(1:1e9, "billion.rds")
saveRDS(c(a = 1, b = 2), "vector.rds")

people <- data.frame(
  age = haven::labelled_spss(c(20, 89, 99, 97), c("89 or older" = 89, "lost" = 99), 99, c(96, 97)),
  year = as.Date(c("2001-07-01", "2002-01-31", NA, "1959-12-31")),
  sex = haven::labelled(c(2, 1, 1, NA), c(Male = 1, Female = 2)),
  town = factor(c("Z\u00fcrich", NA, "Bern", "Bern"), c("Z\u00fcrich", "Bern")),
  voted = c(TRUE, FALSE, NA, TRUE),
  kids = c(1L, NA, 0L, 3L)
)
haven::write_sav(people, "people.zsav", compress = "zsav")
saveRDS(people, "people.rds")
people$age <- haven::labelled(
  c(20, 89, haven::tagged_na("d"), NA), c("89 or older" = 89, "lost" = haven::tagged_na("d"))
)
haven::write_dta(people, "people.dta")

writeLines(c("Made-up deaths", capture.output(write.csv(long, row.names = FALSE))), "long.csv")
system("env -u LD_LIBRARY_PATH soffice --headless --convert-to xls long.csv")
system("env -u LD_LIBRARY_PATH soffice --headless --convert-to ods long.csv")
invisible(file.remove("long.csv"))
